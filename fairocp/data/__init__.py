"""Users' demand data: `table.DataTable` describes it, and `rates.read_demand` gives its rates.

    formats → headers                  the columns asked for, as `cells.Cells`
    time_columns → dates, times        what the cells of time say
    rows → placing                     each row's span, label and count
    rates → timeline, counts           a table or a log, resampled to the decision windows
    log                                what became of each user, for a fit
    smoothing                          counts into an expected rate
    survey, names                      a guess at the keys of a new file

Nothing is imported here, so that a scenario without data does not pay for loading pandas.
"""
