"""Working out, from the first rows of a recording, how all of it is to be read."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

from .body import Body
from .cells import trim
from .columns import Columns
from .converter import Converter, Reading
from .decimal_mark import DecimalMarks
from .header import find_table
from .mismatches import check_spare_names, refuse_false_header, refuse_layers
from .options import Options
from .rates import Rates, clock_of
from .records import SAMPLE_ROWS, Record
from .source import Source

_VALUES_SHOWN = 5


@dataclass(frozen=True)
class SignalPreview:
    """`column` is counted from 1, and `heading` is what the header has there."""

    name: str
    column: int
    heading: str | None
    first_values: tuple[Reading, ...]


@dataclass(frozen=True)
class Preview:
    """What will be read. The fields are keys of `shmbus check --json`."""

    separator: str
    header_line: int | None
    data_line: int
    signals: tuple[SignalPreview, ...]


class Survey:
    """Making one checks the header and the first rows. It keeps no file open."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: Options,
        signals: Sequence[str],
        *,
        numeric: Collection[str],
        texts: Mapping[str, Collection[str]],
        all_columns: bool,
    ) -> None:
        self.source = source = Source(path, options.encoding)
        table = find_table(source, signals, options)
        columns = Columns(source, table, signals, options.names)
        by_header = {signal: index for signal, index in columns.signals.items() if index not in options.names}
        if table.has_header and not options.header_line:
            refuse_false_header(source, table, by_header, numeric)
        self.body = body = Body(source, table, signals, options)
        if options.data_pattern is None:
            refuse_layers(source, table, body.first_line)
        if table.has_header:
            check_spare_names(source, table, body.captions, by_header, all_columns=all_columns)
        if table.separator == " " and options.columns is None:
            first_rows = [row for row in table.below if row.line >= body.first_line and len(row.cells) == table.width]
            last = table.width if all_columns else max(columns.signals.values(), default=0)
            body.ragged.short_rows_move = Rates(table, columns.clocks, body.captions, first_rows).may_move(last)

        with closing(source.lines()) as lines:
            sample = [Record(line, line, cells) for line, cells in islice(body.rows(lines), SAMPLE_ROWS)]
        if not sample:
            advice = "export it again" if options.data_pattern is None else "check `data_pattern`"
            raise source.refusal(table.header.line, f"there are no data rows below this header; {advice}")

        selected = columns.select(Rates(table, columns.clocks, body.captions, sample), all_columns=all_columns)
        marks = DecimalMarks(source, table, body, selected.values())
        marks.observe([row.cells for row in sample])
        clocks = {clock for index in selected.values() if (clock := clock_of(columns.clocks, index)) is not None}
        self.channel_cells = [*clocks, *selected.values()] if clocks else []
        cycles = [row for row in sample if not self.is_past_channels(row.cells)] or sample

        self.names = tuple(columns.names().values())
        self.converters = []
        previews = []
        for name, index in selected.items():
            converter = Converter(
                source,
                marks,
                name,
                index,
                sample,
                required=name in columns.signals,
                numeric=name in numeric,
                texts=texts.get(name, ()),
                decimal=options.decimal,
                code_pages=columns.code_pages,
            )
            # Meet any ambiguity now, before anything starts.
            values = [converter.convert(row.cells[index], row.line) for row in cycles]
            self.converters.append((name, index, converter.convert))
            if name in columns.signals:
                previews.append(SignalPreview(name, index + 1, columns.heading(index), tuple(values[:_VALUES_SHOWN])))
        header_line = table.header.line if table.has_header else None
        self.preview = Preview(table.separator, header_line, cycles[0].line, tuple(previews))

    def is_past_channels(self, cells: Sequence[str]) -> bool:
        """Faster channels of a scope go on after the chosen ones have ended."""
        return bool(self.channel_cells) and not any(trim(cells[index]) for index in self.channel_cells)
