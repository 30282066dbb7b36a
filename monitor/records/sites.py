"""Look up where telescopes stand, and read and write positions on the sky."""

import math
import re
from typing import NamedTuple

import erfa

from monitor.logs import file_logger

log = file_logger(__name__)


class Site(NamedTuple):
    code: str
    """The code is the site's name in tempo2 or PINT. It is empty if neither knows the site."""
    itrf_m: tuple[float, float, float] | None
    """The barycentre has no ITRF position."""


BARYCENTRE = Site("bat", None)
GEOCENTRE = Site("coe", (0.0, 0.0, 0.0))
BARYCENTRE_NAMES = frozenset({"@", "-1", "bat", "ssb", "bary", "barycenter", "barycentre"})
"""TEMPO, tempo2 and PINT know the barycentre by these names."""
HOW_TO_NAME = (
    "a name such as parkes, a tempo code, or 'LATITUDE LONGITUDE HEIGHT' in degrees north, "
    "degrees east and metres"
)

DISPUTED_CODES = {
    "0": "the geocentre to TEMPO and PINT, but also what pat writes when it has no code",
    "2": "atca to tempo2, but quabbin to TEMPO and PINT",
    "5": "nanshan to tempo2, but princeton to TEMPO and PINT",
    "6": "tid43 to tempo2, but vla to TEMPO and PINT",
    "k": "tabley or knockin to tempo2, but fast to TEMPO and PINT",
    "y": "jb to tempo2, but chime to TEMPO and PINT",
}
"""These codes differ between programs, and a file of TOAs does not say which it was written for."""

# Each line has ITRF x, y and z in metres, the code, and any other names. An error of a kilometre
# moves a frequency by 2e-10. We keep a copy because tempo2 and PINT may be absent, and astropy's
# list is online. Tests compare the copy with both programs.
_KNOWN_TO_BOTH = """
-4554232  2816759 -3454036 pks      7 pk parkes murriyang
-4483312  2648816 -3671909 mo       e most molonglo utmost mons
-3950078  2522377 -4311668 hobart   4 ho hob mountpleasant mtpleasant hobart26m
-4460893  2682359 -3674756 tid43    6 dss43 tidbinbilla
-4752330  2790506 -3200484 atca     narrabri
-2559454  5095372 -2849057 mwa      u mw
-5115426   477880 -3767043 wark30m  warkworth warkworth30m
-5115324   477843 -3767193 wark12m  warkworth12m
 5109360  2006853 -3238948 meerkat  m mk
 5109943  2003651 -3239908 k7       kat7
 5085443  2668263 -2768697 hart     hartebeesthoek hartrao
 2765357 -4449629 -3625726 iar1     iar
 2765322 -4449570 -3625825 iar2
 6346274   -33780   634845 grao
 1656342  5797948  2073243 gmrt     r gm ugmrt
-1668557  5506839  2744935 fast     fa
-2826712  4679232  3274666 shao     s sh tianma
  228311  4631923  4367064 nanshan  ns uao urumqi
 2390487 -5564731  1994721 ao       3 arecibo arecebo aoutc
  882589 -4924872  3943729 gbt      1 gb greenbank
  882873 -4924553  3944155 gb140    a g1
  881857 -4925312  3943460 gb300    9 g3
  882315 -4925191  3943414 gb853    b g8
-1601192 -5041981  3554871 vla      c vl jvla v2 vlasite
-1602197 -5042313  3553972 lwa1     x lw lwa
-1531156 -5045324  3579584 lwasv    ls
-2524263 -4123530  4147966 ata      hcro
-2353621 -4641342  3677052 gs       goldstone
-2059166 -3621303  4814304 chime    y ch
 3822626  -154106  5086486 jb       8 jodrell jodrellbank lovell q jbdfb jbroach jbafb jbodfb
 3822626  -154106  5086486 jb       jboroach jboafb
 3822847  -153802  5086286 jbmk2    h j2 jbmkii jbmk2roach jbmk2dfb jbmkiirch jbmkiidfb
 3822295  -153862  5085987 jb42     jb42ft
 3822253  -153996  5086051 jbm4     jodrellm4
 3817177  -162921  5089462 tabley   pickmere
 3828715  -169459  5080648 darnhall l
 3859711  -201995  5056134 knockin
 3923069  -146804  5009321 defford  n
 3919983     2652  5013850 cam      cambridge
 3788816  1131748  5035101 hamburg
 1288748 -4694222  4107419 princeton pr
 4033950   486989  4900431 eff      g ef effelsberg effix leap effelsbergasterix
 4324166   165927  4670133 ncy      f nc nancay ncyobs nuppi w op obspm
 4323980   165609  4670303 nenufar
 3828446   445224  5064922 wsrt     i ws we westerbork
 3826577   461023  5064893 lofar    t lf
 4034102   487012  4900230 de601    eflfr
 4152568   828789  4754362 de602    uwlfr
 3940296   816723  4932394 de603    tblfr
 3796380   877614  5032712 de604    polfr
 4005681   450968  4926458 de605    julfr
 4324017   165545  4670271 fr606    frlfr
 3370272   712126  5349991 se607    onlfr
 4008462  -100377  4943717 uk608    uklfr
 3727218   655109  5117003 de609    ndlfr
 2136819   810040  5935299 fi609    filfr
 4865183   791923  4035137 srt      z sr sardinia
 5088964  -301690  3825017 pv       v picoveleta
 3307865  2487351  4836940 utr2
       0        0        0 coe      0 o geo geocenter geocentre geocentergps coegps geogps geonogps
"""
_KNOWN_TO_ONE = """
 1442713  6087045  1251052 ort      or ooty
  918092 -4346130  4562013 algonquin aro
-2058898 -3621371  4814354 drao     dr
 1430913 -4495711  4278114 quabbin  qu
 1081906 -4358006  4514986 ccera
  883775 -4924399  3944053 gb20     nrao20 g2 gb20mxyz
 4461243   919560  4449633 northern_cross d bo northerncross
 3573741  -269157  5258407 acre     acreroad
 3738463  1148244  5021710 pl610    bolfr
 3850981  1438995  4860499 pl611    lalfr
 3551482  1334203  5110157 pl612    balfr
 3801692  -528984  5076958 ie613    ielfr
 3183250  1276801  5359470 lv614    irlfr
"""
_SAME_SITE_M = 500.0
# Blanks and punctuation in a name do not count. Nor does the field of a LOFAR station.
_NOT_OF_A_NAME = re.compile(r"[-_ .]|(lba|lbh|hba)$")


def _by_name(table: str) -> dict[str, Site]:
    return {
        name: Site(names[0], (float(x), float(y), float(z)))
        for x, y, z, *names in map(str.split, table.strip().splitlines())
        for name in names
    }


# A position gets a code only if both programs know it, so that both can read its exported TOAs.
_SITES = _by_name(_KNOWN_TO_BOTH)
_NAMED_SITES = _SITES | _by_name(_KNOWN_TO_ONE)


def site_named(text: str) -> Site | None:
    """Return the site with this name, code, or latitude, longitude and height, or else None."""
    text = text.strip().lower()
    if text in BARYCENTRE_NAMES:
        return BARYCENTRE
    try:
        latitude, longitude, height_m = map(float, re.split(r"[\s,]+", text))
    except ValueError:
        site = _NAMED_SITES.get(_NOT_OF_A_NAME.sub("", text))
        if meanings := DISPUTED_CODES.get(text):
            taken = f"it is taken as {site.code}, unless" if site else "it is unknown until"
            log.warning("the site %r is %s; %s pulsar.site names it", text, meanings, taken)
        return site
    if not (abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height_m) < 1e4):
        return None
    return site_at(
        *erfa.gd2gc(erfa.WGS84, math.radians(longitude), math.radians(latitude), height_m)
    )


def site_at(x_m: float, y_m: float, z_m: float) -> Site | None:
    """Return the site at an ITRF position, or None if the position is not on the ground.

    A header may have zeros for a position that it does not know.
    """
    place = float(x_m), float(y_m), float(z_m)
    if not 6.35e6 < math.hypot(*place) < 6.39e6:
        return None
    nearest = min(_SITES.values(), key=lambda site: math.dist(site.itrf_m or place, place))
    known = math.dist(nearest.itrf_m or place, place) < _SAME_SITE_M
    return nearest if known else Site("", place)


def degrees_of(text: str) -> float | None:
    """Return the degrees of `dd:mm:ss.s`, the hours of `hh:mm:ss.s`, or None for other text."""
    match = re.fullmatch(r"([-+]?)(\d\d?):([0-5]?\d)(?::([0-6]?\d(?:[.,]\d*)?))?", text.strip())
    if not match:
        return None
    seconds = float((match[4] or "0").replace(",", "."))
    return (int(match[2]) + int(match[3]) / 60 + seconds / 3600) * (-1 if match[1] == "-" else 1)


def sexagesimal(value: float, decimals: int) -> str:
    """Format hours or degrees, which must not be negative, as in `08:35:20.6`."""
    scale = 10**decimals
    minutes, rest = divmod(round(value * 3600 * scale), 60 * scale)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest / scale:0{3 + decimals}.{decimals}f}"
