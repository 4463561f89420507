"""From the arrays that a reader lists to one signal. Each question is settled in one place.

`values` says what stored numbers mean, `clock` when each sample was taken, and `layout` which
numbers are which detector's. `choose_signal` finds the detectors among the arrays, with the help
of `classify` and `beside`. A signal is one `Part` for each group that holds some of it, the parts
make `scans`, and `ArrayRecording` reads those in turn. What a file states beats a guess, and a
guess that changes the result becomes a notice.
"""
