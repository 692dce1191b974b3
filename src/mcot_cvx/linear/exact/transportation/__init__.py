"""The transportation problem: each constraint limits the mass that arrives at one set of choices.

`destinations` recognises it in a lowered program. `solve` is column generation, as for any linear programme, but its
restricted master is a minimum-cost `flow`, and `pricing` lists the best cells of each row and of each destination.
"""
