"""Path4GMNS and classic DTALite, after `path4gmns/io.py` and `classes.py` of Path4GMNS 0.10.

Lengths are in miles and speeds in mph unless the user says otherwise. The VDF columns end in the number
of their demand period, and the first period is read.
"""

from dataclasses import replace

from distroute.io.formats.dialect import has_any_header
from distroute.io.formats.gmns import GMNS, is_gmns

PATH4GMNS = replace(
    GMNS,
    name="path4gmns",
    title="GMNS of Path4GMNS or DTALite",
    recognises=lambda tables: (
        is_gmns(tables) and has_any_header(tables.links, "VDF_fftt1", "VDF_cap1", "VDF_alpha1")
    ),
    harmless={**GMNS.harmless, "it plays no part in Path4GMNS's BPR time": "VDF_PHF1 VDF_gamma1 VDF_mu1"},
)
