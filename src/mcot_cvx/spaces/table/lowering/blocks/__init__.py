"""Building each kind of operator from its terms, for one chunk of rows.

Features are centred where they all lie on one side of zero, so that a large constant part (a timestamp,
say) costs no digits. What was taken off comes back as the block's `offset`.
"""
