"""`optimize_precoders` with a choice of modulation: choices, powers and rotations together.

Each choice first finds its rotations as it would if it were the only one. That gives each of its parts a
*curve*, the power and the rate at each water level. `waterfilling.choices` then picks the choices from the
curves, and a last ascent refines the result with those choices held.

    plan       for each choice, whether its rotations come from the pair tables or from a search
    rays       the curves of a choice whose rotations come from a search
    objective  the total bits if each channel sends its own choice
    solver     the steps above, in order

Everything here is in rank order: a choice's r-th largest alphabet starts on the r-th strongest mode.
"""
