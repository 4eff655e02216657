"""Modules that each trouble a naive ensemble in one way, with inputs for them."""

import torch
from torch import nn
from torch.nn.utils import parametrizations


def dense(*extra):
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), *extra, nn.Linear(4, 2))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(7, 4)
        self.decode = nn.Linear(4, 7)
        self.decode.weight = self.embed.weight

    def forward(self, tokens):
        return self.decode(self.embed(tokens).tanh())


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell = kind(3, 4, num_layers=2, batch_first=True)

    def forward(self, x):
        self.cell.flatten_parameters()
        return self.cell(x)


class Branching(nn.Linear):
    """Control flow on a value, after a write to a buffer that must not count twice."""

    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        y = super().forward(x)
        return y if y.sum() > 0 else -2 * y


class ReplacesBuffer(nn.Linear):
    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("level", torch.zeros(2))

    def forward(self, x):
        y = super().forward(x) + self.level
        self.level = y.detach().mean(0)
        return y


class KeepsActivation(nn.Linear):
    def __init__(self):
        super().__init__(3, 2)
        self.history = []

    def forward(self, x):
        self.last = super().forward(x)
        self.history.append(self.last.sum())
        return self.last


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


class UsesLambda(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 2)
        self.head = lambda x: self.layer(x).tanh()

    def forward(self, x):
        return self.head(x)


def hooked():
    model = dense()
    model[0].register_forward_hook(lambda layer, inputs, output: output.flip(-1))
    return model


def patched():
    model = dense()
    original = model[0].forward
    model[0].forward = lambda x: original(x).flip(-1)
    return model


def tied_dense():
    layer = nn.Linear(3, 3)
    return nn.Sequential(layer, nn.ReLU(inplace=True), layer)


def convolutional():
    return nn.Sequential(nn.Conv1d(4, 5, 2), nn.BatchNorm1d(5), nn.ReLU(), nn.Flatten())


def transformer():
    return nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True)


def rows():
    return torch.randn(6, 3, dtype=torch.float64)


def sequences(width=3):
    return torch.randn(6, 4, width, dtype=torch.float64)


# name: (module, input, the route it takes in training mode)
CASES = {
    "dense": (dense, rows, "dense"),
    "dense on sequences": (dense, sequences, "dense"),
    "dense on one row": (dense, lambda: rows()[0], "dense"),
    "nested, no bias": (lambda: dense(nn.Sequential(nn.Linear(4, 4, False))), rows, "dense"),
    "one layer, no bias": (lambda: nn.Linear(3, 1, bias=False), rows, "dense"),
    "tied dense": (tied_dense, rows, "dense"),
    "softmax": (lambda: dense(nn.Softmax(-1)), rows, "vmap"),
    "subclassed layer": (lambda: dense(Doubled(4, 4)), rows, "vmap"),
    "subclassed stack": (lambda: dense(Residual(nn.Linear(4, 4))), rows, "vmap"),
    "patched forward": (patched, rows, "vmap"),
    "closure over self": (UsesLambda, rows, "vmap"),
    "hook": (hooked, rows, "loop"),
    "weight norm": (lambda: dense(parametrizations.weight_norm(nn.Linear(4, 4))), rows, "vmap"),
    "batch norm": (convolutional, sequences, "vmap"),
    "cumulative batch norm": (lambda: dense(nn.BatchNorm1d(4, momentum=None)), rows, "loop"),
    "tied": (Tied, lambda: torch.randint(7, (6,)), "vmap"),
    "lstm": (lambda: Recurrent(nn.LSTM), sequences, "loop"),
    "gru": (lambda: Recurrent(nn.GRU), sequences, "loop"),
    "transformer": (transformer, lambda: sequences(4), "vmap"),
    "branching": (Branching, rows, "loop"),
    "replaces a buffer": (ReplacesBuffer, rows, "vmap"),
    "keeps an activation": (KeepsActivation, rows, "loop"),
    "writes into its input": (lambda: nn.Sequential(nn.ELU(inplace=True), dense()), rows, "vmap"),
}
