"""Reading text as the commands do, whole or as a stream."""

import io
from types import SimpleNamespace

import numpy as np

from motes.io.options import ReadOptions
from motes.io.series import SeriesReader
from motes.io.table import read_table, stream_table
from motes.io.wide import unfolded


def read(content, *, stream=False, n_observed=None, **options):
    content = content.encode() if isinstance(content, str) else content
    options, said = ReadOptions(**options), []
    if stream:
        table, rest = stream_table(io.BufferedReader(io.BytesIO(content)), options, said.append)
    else:
        table, rest = read_table(content, options, said.append), ()
    table = unfolded(table, options, said.append, whole=not stream)
    reader = SeriesReader(table, options, said.append, n_observed, whole=not stream)
    many = reader.read(table)
    for record in rest:
        many += reader.read(table.with_rows([record]))
    y = np.concatenate([series.y for series in many])
    return SimpleNamespace(
        y=y[:, 0] if y.shape[1] == 1 else y,
        times=None if many[0].times is None else np.concatenate([s.times for s in many]).tolist(),
        stamps=[stamp for series in many for stamp in series.stamps],
        many=many,
        reader=reader,
        said="\n".join(said),
    )
