"""Fit a linear model or a network to your own table: data.path=FILE data.target=COLUMN.

The run writes held-out scores, predictions with intervals, the relevance of each column, plots,
and the posterior from which `tabular_predict` predicts new rows.
"""

import torch
from omegaconf import DictConfig
from torch import Tensor

import torch_lenkf as tl
from torch_lenkf.errors import require_choice, require_count, require_fraction, require_positive

from .data.table import read_table
from .data.table_example import write_example
from .data.table_values import Values
from .plots import tabular as plots
from .report import Report
from .support import table_model, table_options
from .support.table_features import choose_features, encode, input_groups
from .support.table_model import Description, TableModel
from .support.table_options import as_list
from .support.table_output import coefficients, summary_columns, write_csv
from .support.table_predictions import predict_rows
from .support.table_relevance import relevance
from .support.table_target import choose_target, read_target, split_rows

# They have the names of `tl.sample`, so that the verdict's advice can be typed as it stands.
SAMPLING_OPTIONS = (
    "chains",
    "draws",
    "warmup",
    "ess",
    "batch_size",
    "tolerance",
    "time_limit",
    "progress",
)


def run(config: DictConfig, report: Report) -> None:
    """Read the table, sample the posterior, store it, and judge it on the held-out rows."""
    _check(config)
    table_options.require_no_fit_in(report.output_dir)
    values, name = _read(config, report)
    description, targets, training, held_out = _describe(config, values, name)
    inputs = encode(values, description.features)
    report.note(
        f"Fitting {name!r} ({description.target.task}) from {len(description.features)} column(s), "
        f"on {len(training)} rows; {len(held_out)} are held out."
    )

    with report.method(config.model) as metrics:
        posterior = _sample(description, (inputs[training], targets[training]), config)
    table_model.save(posterior, description, report.output_dir / "posterior")
    if description.target.task == "regression" and posterior["log_noise"].exp().mean() < 1e-3:
        report.note(
            f"The columns give {name!r} almost exactly. If one was computed from it, see "
            "relevance.csv and list that one in data.ignore."
        )

    rows = held_out if len(held_out) else training
    data = inputs[rows], targets[rows]
    scores = predict_rows(posterior, description, values.table, rows, data, config, report)
    prefix = "" if len(held_out) else "training_"
    metrics.update({prefix + score: value for score, value in scores.items()})
    verdict = tl.Verdict.of(posterior)
    metrics.update(r_hat=verdict.r_hat, ess=verdict.ess)
    _explain(posterior, description, data, config, report)
    report.note(
        "To predict new rows: torch-lenkf experiment=tabular_predict "
        f"posterior={table_options.quoted(report.output_dir)} data.path=FILE"
    )


def _check(config: DictConfig) -> None:
    require_choice("model", config.model, ("linear", "network"))
    require_count("the number of hidden layers", len(as_list(config.hidden)))
    for width in as_list(config.hidden):
        require_count("the width of a hidden layer", width)
    require_positive("prior_std", config.prior_std)
    require_fraction("holdout", config.holdout, zero=True)
    require_fraction("level", config.level)


def _read(config: DictConfig, report: Report) -> tuple[Values, str]:
    """The table, and the name that the target has in it."""
    data, target = config.data, config.data.target
    if data.path is None:
        path = write_example(report.output_dir / "example.csv", rows=400, seed=config.seed)
        target = "rent" if target is None else target
        report.data("simulated flats; give data.path=FILE data.target=COLUMN", stand_in=True)
    else:
        path = table_options.input_path(data.path, report.output_dir)
        report.data(str(path))
    expected = [target] if isinstance(target, str) else []
    table = read_table(path, table_options.file_format(data), expected, report.note)
    if target is None:
        raise ValueError(
            f"Name the column to predict with data.target=COLUMN. {table.list_columns()}"
        )
    return Values(table, as_list(data.missing), report.note), table.find(target)


def _describe(
    config: DictConfig, values: Values, name: str
) -> tuple[Description, Tensor, Tensor, Tensor]:
    """The model's description, each row's target, the training rows and the held-out rows."""
    table = values.table
    ignored = {table.find(column) for column in as_list(config.data.ignore)}
    categorical = {table.find(column) for column in as_list(config.data.categorical)}
    target = choose_target(values, name, config.task, literal=name in categorical)
    targets = read_target(values, target)
    if empty := int(targets.isnan().sum()):
        values.note(f"{empty} row(s) have no {name!r}, and are left out.")
    training, held_out = split_rows(targets, name, config.holdout, config.seed)

    names = [column for column in table.columns if column not in {name, *ignored}]
    features = choose_features(values, names, categorical, training.numpy())
    missing = [str(mark) for mark in as_list(config.data.missing)]
    hidden = as_list(config.hidden) if config.model == "network" else []
    description = Description(target, features, list(table.columns), missing, hidden)
    description.fit_scales(targets[training], values.note)
    return description, targets, training, held_out


def _sample(
    description: Description, data: tuple[Tensor, Tensor], config: DictConfig
) -> tl.Posterior:
    model = TableModel(description)
    prior = model.prior(config.prior_std, rows=len(data[0]))
    options = {name: config[name] for name in SAMPLING_OPTIONS if config[name] is not None}
    posterior = tl.sample(model, table_model.loss, data, prior, config.seed, **options)
    if posterior.draws == 0:  # Ctrl-C came during warm-up.
        raise KeyboardInterrupt
    return posterior


def _explain(
    posterior: tl.Posterior,
    description: Description,
    data: tuple[Tensor, Tensor],
    config: DictConfig,
    report: Report,
) -> None:
    """Write the relevance of each column, a linear model's effects, and the chains' traces."""
    groups = report.progress(input_groups(description.features), "relevance")
    draws = relevance(posterior, description, data, groups, config.seed)
    order = torch.argsort(draws.mean(0), descending=True, stable=True)
    names, draws = [description.features[index].name for index in order], draws[:, order]
    columns = summary_columns("column", names, "relevance", draws, config.level)
    write_csv(report.output_dir / "relevance.csv", columns)
    quantity = "log-likelihood that a row loses when the column is shuffled"
    report.figure("relevance", plots.ranking(names, draws, config.level, quantity))

    if not description.hidden:
        names, draws = coefficients(posterior, description)
        columns = summary_columns("input", names, "effect", draws, config.level)
        write_csv(report.output_dir / "coefficients.csv", columns)
    report.figure(
        "trace", plots.trace(posterior, table_model.likelihood(posterior, description), data)
    )
