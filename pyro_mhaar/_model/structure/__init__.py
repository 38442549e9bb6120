"""What reads what.

`grouping` proves that some sites are independent units or a series, and `roles` decides which sites to try.
Moves see a proved group as `latents`: all at once, or by `steps`.
"""
