import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_lenkf.recipes.data.edge_list import read_edge_list

LINKS = [("ann", "bob", 0), ("bob", "007", 0), ("007", "ann", 2)]


def links_in(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    edges = read_edge_list(path, **options)
    pairs = zip(edges.pairs, edges.days, strict=True)
    return [(edges.names[first], edges.names[second], day) for (first, second), day in pairs]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "links.txt"


@pytest.mark.parametrize(
    "content",
    [
        "ann bob 1082040961\nbob 007 1082041999\n007 ann 1082220000\n",
        "# SNAP\n% KONECT\nann\tbob  1 1082040961000\n\nbob 007 1 1082041999000\n"
        "007 ann 1 1082220000000",
        "source,target,time\nann,bob,2024-02-28\nbob,007,2024-02-28T23:59:00-08:00\n"
        "007,ann,2024-03-01 10:00\n",
        'My network\n\nDate;Weight;To;From\n2024/1/1;1,5;bob;"ann"\n2024/1/1;2;007;bob\n;;;\n'
        "2024/1/3;2;ann;007\n",
        "ann bob 2024-01-31 10:00:00\nbob 007 2024-01-31 11:00:00\n007 ann 2024-02-02 09:00:00\n",
        "node1|node2|day\nann|bob|20240131\nbob|007|20240131\nnode1|node2|day\n007|ann|20240202\n",
        "from,to,day,weight\n,,,kg\nann,bob,1,\nbob,007,1,9\n007,ann,3,20\n",
        "ann,,bob,1\nbob,,007.0,1\n\uff10\uff107,,ann,3\n",
        "ann, bob, 5\nann, ann, 1\nbob, 007, 5.5\n007, ann, 7\n",
        gzip.compress("ann bob 1\r\nbob 007 1\r\n007 ann 3\r\n".encode("utf-16"), mtime=0),
    ],
)
def test_common_layouts_give_the_same_links(path, content):
    assert links_in(path, content) == LINKS


def test_options_settle_what_the_file_does_not(path):
    dates = "ann,bob,01/02/2024\nbob,007,01/02/2024\n007,ann,03/02/2024\n"
    with pytest.raises(ValueError, match=r"line 1: cannot read '01/02/2024'.*data.time_format"):
        links_in(path, dates)
    assert links_in(path, dates, time_format="%d/%m/%Y") == LINKS

    seconds = "20 ann bob\n80000 bob 007\n180000 007 ann\n"
    with pytest.raises(ValueError, match=r"set data.day_length"):
        links_in(path, seconds, columns=[1, 2, 0])
    assert links_in(path, seconds, columns=[1, 2, 0], day_length=86400) == LINKS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n2 3\n", "no line holds a sender, a receiver and a time"),
        ("source,target,time\n", "no line holds"),
        ("1 2 5\n# note\n2 3\n", "line 3 lacks"),
        (",2,5\n1,3,5\n", "line 1 lacks"),
        ("1,,5\n", "only two columns"),
        ("1,2,5\n,3,5\n", "line 2 lacks"),
        ("a b 5\nann lee b 5\n", "line 2 has 4 fields"),
        ("1 2 5\n2 3 soon\n", "line 2: the time 'soon'"),
        ("1 2 5\nNaN 3 5\n", "line 2 lacks"),
        ("1,2,5\n#DIV/0!,3,5\n", "line 2 lacks"),
        ("1 2 2024-02-30\n", "line 1: cannot read '2024-02-30'"),
        ("1 1 5\n", "joins a node to itself"),
    ],
)
def test_bad_files_name_the_line_and_the_cause(path, content, message):
    with pytest.raises(ValueError, match=message):
        links_in(path, content)


@given(
    links=st.lists(
        st.tuples(st.integers(0, 9), st.integers(10, 19), st.integers(0, 99)), min_size=1
    ),
    separator=st.sampled_from([" ", "\t", ",", ";"]),
)
def test_written_links_are_read_back(tmp_path_factory, links, separator):
    content = "\n".join(separator.join(map(str, link)) for link in links)
    first = min(day for *_, day in links)
    found = links_in(tmp_path_factory.mktemp("links") / "links.txt", content)
    assert found == [(str(sender), str(receiver), day - first) for sender, receiver, day in links]


def test_college_messages(data_dir):
    edges = read_edge_list(data_dir / "collegemsg" / "CollegeMsg.txt.gz")
    assert (len(edges.names), len(edges.pairs), edges.days.max()) == (1899, 59835, 194)
