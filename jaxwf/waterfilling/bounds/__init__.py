"""Upper bounds on the total bits that any linear precoder can carry.

Each bound replaces a channel's information by a concave *limit* that depends only on the channel's total
power. One level search then maximises the sum of the limits under the energy constraints.

    upper      the plain bound and the tight bound
    segments   the tight bound's limit, as a demand for the level search
    mixtures   a further tightening of that limit, for channels whose power lies near one of its corners
    covering   the fixed inputs whose tight bound holds for all choices of an adaptive modulation
"""
