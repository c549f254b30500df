"""Users' demand data: `table.DataTable` describes it, and `rates.read_demand` gives its rates.

    containers, text, workbook, headers → sources    the columns asked for, as `cells.Cells`
    wide, lookalikes, labels                         what a row is, and whose
    numbers, months, dates, clocks → stamps          what the cells of time say
    elapsed, periods, zones, start → placing         each row's span on a `timeline.Timeline`
    intervals, repeats, gaps → counts; arrivals      a table or a log, resampled
    reading, survey                                  what was read; a guess at a file's keys

Nothing is imported here, so that a scenario without data does not pay for loading pandas.
"""
