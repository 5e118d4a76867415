"""The choice of modulation together with the powers.

demand    at a water level, each slot takes the choice with the largest Lagrangian
search    from that demand to one choice for each slot, and the exact powers for those choices
parallel  the choices for `V = I`, which the closed forms and the online policies use

`precoding.choices` adds the choices with rotations.
"""
