"""The prefilter finds and follows the pulse, measures each rotation, and bounds its ln B.

To follow one pulse, read these four modules in order:

    stage     holds rotations back until the pulse has been found, and then hands them on
    scan      is the compiled loop that takes each rotation through every step
    noise     measures the noise beside the pulse
    measure   gives the pulse's S/N, arrival time and width, and says whether its ln B may be low

The arithmetic of the last two is in `matched_filter`. The package `checks` makes the further
measurements that show faults. The rare work is plain NumPy: `lock` decides when to find the pulse
again or to replace its template, `search` finds it, and `template` builds its filters.
"""
