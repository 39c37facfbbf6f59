"""Work out from bars alone when a market trades, and so the books that would fit them.

- `timezone` is the zone in which the hours stand still through the year. Of several, the file's own
  goes first, and then that of a known market with those hours, which goes before UTC and before
  another continent's.
- `hours` are the five-minute slots that trade on most days. Flat padding, stray prints, a lone
  auction print and an American share's extended hours are left out, as is an end that many days
  lack.
- `hours_until` has hours that lasted 22 sessions, or 5 at an end of the file if they differ by 15
  minutes or more. `summer_hours` change with the clocks of New York, London or Sydney.
- `special_hours` has the half days that the calendars lack.
- `days` and `night` follow the last twelve weeks, and whether Friday has a night.
- `calendars` are chosen among six of that market and nearby zones, by the holidays without bars.
- `bar` is the shortest multiple of five minutes that holds whole bars.

An instrument with too few bars to show its hours gets no book.
"""
