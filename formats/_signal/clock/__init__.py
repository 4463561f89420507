"""When each sample was taken. `find_clock` chooses among the clocks that `column_clock` makes.

`epochs` and `time_keywords` read what a file states. `time_zero` and `time_values` turn a column
into Unix seconds, and `coarse_clocks` gives each sample a time of its own.
"""
