"""Users' demand data: `table.DataTable` describes it, and `rates.window_rates` turns it into arrival rates.

    text, workbook → sources     the columns that were asked for, as `cells.Cells`
    numbers, dates → stamps      what the cells say
    zones → timeline             elapsed time, the start and the decision windows
    counts, arrivals → rates     a table of intervals or a log, resampled

Nothing is imported here, so that a scenario without data does not pay for loading pandas.
"""
