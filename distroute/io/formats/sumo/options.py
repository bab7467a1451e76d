"""What becomes of each option of a .sumocfg: used, harmless, or reported."""

import re

from distroute.io.formats.sumo import vocabulary
from distroute.io.formats.sumo.vocabulary import AMOUNT, FALSE, NEVER, Verdict, bears_on, harmless

SYNONYMS = {
    **dict.fromkeys(("n", "net"), "net-file"),
    **dict.fromkeys(("r", "routes"), "route-files"),
    **dict.fromkeys(("a", "additional"), "additional-files"),
    **dict.fromkeys(("w", "weights"), "weight-files"),
    **dict.fromkeys(("with-taz", "device.routing.with-taz"), "device.rerouting.with-taz"),
    **{"b": "begin", "e": "end", "s": "route-steps", "device.fcd-replay.file": "device.fcd-replay.files"},
}
# Options that do not change the traffic: outputs, messages, the GUI and remote control. And the seed.
LEFT_OUT = re.compile(
    r".*output.*|[cClvHXVtgQGSdBmNDT]|(netstate|dump-|save-|write-|xml-validation|gui-|duration-log|log|"
    r"precision|vehroutes|device\.tripinfo|configuration|pedestrian\.jupedsim\.(wkt|py)).*|ndump|person-fcd|"
    r"summary|tripinfo|personinfo|personroutes|message-log|error-log|no-duration-log|no-step-log|verbose|"
    r"language|human-readable-time|print-options|help|version|remote-port|num-clients|random|abs-rand|seed|"
    r"srand|device\.(ssm|toc)\.file|(edge)?data-files|alternative-net-file|selection-file|start|quit-on-end|"
    r"osg-view"
)

_STEERING = rf"device\.({vocabulary.STEERING_DEVICES}|taxi)\."
_RUNNING = harmless("how SUMO runs and reports")
# By a pattern of the option's name. The first that fits decides.
_VERDICTS = {
    r"net-file|route-files|additional-files|begin|end|scale|ignore-route-errors|tls\.all-off|"
    r"device\.rerouting\.with-taz": vocabulary.USED,
    r"load-state|device\.fcd-replay\.files": bears_on(AMOUNT, unless=""),
    r"max-depart-delay|max-num-vehicles|max-num-teleports": bears_on(AMOUNT, unless="-.*"),
    r"weight-files|weights\.priority-factor": bears_on(vocabulary.ROUTES, unless=vocabulary.ZERO),
    r"random-depart-offset": bears_on("the period of the demand", unless=NEVER),
    r"remote-port": bears_on("anything, as a TraCI client controls the run", unless=NEVER),
    rf"{_STEERING}probability": bears_on("routes and speeds", unless=NEVER),
    rf"{_STEERING}(explicit|knownveh)": bears_on("routes and speeds", unless=FALSE),
    rf"{_STEERING}.*|taxi\.vclasses|load-state\..*": harmless("a detail of what is reported if it is in use"),
    LEFT_OUT.pattern: _RUNNING,
    r"threads|thread-rngs|route-steps|scale-suffix|junction-taz|keep-after-arrival|ignore\.\w+elements|W|"
    r"(no|suppress|aggregate)-warnings|step-log\..*|emergencydecel\.warning-threshold": _RUNNING,
    r"game(\.mode)?|delay|breakpoints|demo|disable-textures|registry-viewport|window-(size|pos)|"
    r"tracker-interval": vocabulary.DRAWN,
    r"routing-\w+|(weights|astar|mapmatch|device\.(re)?routing)\..*|weight-attribute|measure|x|"
    r"replay-rerouting": vocabulary.ROUTING,
    r"(pedestrian|persontrip|person-device|ride)\..*|max-num-persons": vocabulary.PERSONS,
    r"rail(signal|way)[.-].*": vocabulary.RAIL,
    r"(emissions|overhead-wire|device\.(emissions|battery|elechybrid))\..*|phemlight-\w+": vocabulary.ENERGY,
    r"device\.(btreceiver|btsender|example|ssm|fcd|vehroute)\..*|waiting-time-memory": vocabulary.OUTPUT,
    r"tls\.(actuated|delay_based)\..*": vocabulary.DETECTION,
    r"mesosim|meso[.-].*|step-(length|method\.ballistic)|lateral-resolution|no-internal-links|slope-centered|"
    r"ignore-(junction-blocker|accidents)|((intermodal-)?collision|lanechange|default|device\.driverstate)\..*|"
    r"time-to-(teleport.*|impatience)|(sloppy|eager|emergency)-insert|insertion-checks|extrapolate-departpos|"
    r"startup-wait-threshold|tls\.yellow\.min-decel|carfollow\.model|parking\.maneuver|"
    r"use-stop-(ended|started)": vocabulary.DRIVING,
}


def option_verdict(name: str, value: str) -> Verdict:
    fitting = (verdict for pattern, verdict in _VERDICTS.items() if re.fullmatch(pattern, name))
    return next(fitting, vocabulary.UNKNOWN).of(value)
