"""Users' demand data: `table.DataTable` describes it, and `rates.window_rates` turns it into arrival rates.

    text, workbook → sources → cells → numbers, dates → timeline → counts, arrivals → rates

Nothing is imported here, so that a scenario without data does not pay for loading pandas.
"""
