"""Reading charging sessions and time series: file -> table of cells -> roles of columns -> times and quantities.

Spelling is ours to understand. Meaning is the file's or the user's to state: where two readings are possible and
give different figures, the reader refuses and names the option that decides.
"""
