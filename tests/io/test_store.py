import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from numpyro_models import InputError
from numpyro_models.io import store
from numpyro_models.io.toml import read_priors
from numpyro_models.lesion import Priors
from numpyro_models.spatial import Graph


@dataclass(frozen=True)
class Everything:
    graphs: tuple[Graph, ...]
    maybe: Graph | None
    frame: pd.DataFrame
    matrix: sparse.csr_array
    options: dict[str, float]
    notes: list[str]


def test_a_dataclass_comes_back_whole(tmp_path):
    graph = Graph.from_edges([[0, 2]], 3)
    frame = pd.DataFrame({"a": [0.1, np.nan], "b": pd.Categorical(["NA", "1"], ["NA", "1"])})
    value = Everything((graph, graph), graph, frame, graph.adjacency, {"sd": math.inf}, ["é"])
    store.save(tmp_path / "x.npz", value)
    found = store.load(tmp_path / "x.npz", Everything)
    assert found.graphs[1].edges.tolist() == found.maybe.edges.tolist() == [[0, 2]]
    pd.testing.assert_frame_equal(found.frame, frame)
    assert (found.matrix != graph.adjacency).nnz == 0
    assert (found.options, found.notes) == ({"sd": math.inf}, ["é"])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    store.write_json(tmp_path / "a.json", {"x": np.float32("nan")})
    with pytest.raises(OSError), store.atomic(tmp_path / "a.json") as partial:
        partial.write_text("half")
        raise OSError
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{\n  "x": null\n}\n']


def test_priors_from_toml(tmp_path):
    path = tmp_path / "priors.toml"
    path.write_bytes("df = 5\r\nalpha_sd = 2.5".encode("utf-8-sig"))
    assert read_priors(path, Priors) == Priors(df=5, alpha_sd=2.5)
    path.write_text(
        "df =\u00a05\n\u201calpha_sd\u201d = 2.5", encoding="utf-16"
    )  # pasted from a page
    assert read_priors(path, Priors) == Priors(df=5, alpha_sd=2.5)
    for text, message in [
        ("nu = 1", "no prior 'nu'"),
        ("df = -1", "df is -1"),
        ("df = 'five'", "df is 'five'. Give a number"),
        ("df = 1,5", "line 1"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=f"priors.toml.*{message}"):
            read_priors(path, Priors)
