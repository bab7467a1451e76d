"""What becomes of each element and attribute that SUMO's schemas allow: used, harmless, or reported.

Names are separated by spaces. Whatever is not listed is reported.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from distroute.io import diagnostics
from distroute.io.formats.sumo.vehicle_classes import CLASSES


class Verdict(NamedTuple):
    status: str
    reason: str = ""  # why it is harmless, or what it may bear on
    plain: str = ""  # a pattern of the values for which `otherwise` holds instead
    otherwise: "Verdict | None" = None

    def of(self, value: str) -> "Verdict":
        is_plain = self.otherwise and re.fullmatch(self.plain, value.strip(), re.IGNORECASE)
        return self.otherwise if self.otherwise and is_plain else self


def harmless(reason: str) -> Verdict:
    return Verdict(diagnostics.HARMLESS, reason)


def bears_on(topic: str, unless: str = "", otherwise: Verdict | None = None) -> Verdict:
    return Verdict(
        diagnostics.WARNED,
        topic,
        unless,
        otherwise or (harmless("no effect at this value") if unless else None),
    )


def by_name(groups: Mapping[str, Verdict]) -> dict[str, Verdict]:
    return {name: verdict for names, verdict in groups.items() for name in names.split()}


ZERO = r"0*[.:0]*"
NEVER = r"-.*|" + ZERO
FALSE = "false|0|no|off|-|f|"

USED = Verdict(diagnostics.USED)
UNKNOWN = bears_on("anything, as it is not known here")
MISPLACED = bears_on("nothing here, as SUMO reads it only in an additional file")
NAME = harmless("a name or a note")
DRAWN = harmless("only for drawing")
OUTPUT = harmless("a measurement or an output")
DRIVING = harmless("a detail of driving, which only a simulation has")
ROUTING = harmless("how SUMO finds routes, which the model does itself")
PERSONS = harmless("of persons and containers, which load no road")
RAIL = harmless("of railways")
ENERGY = harmless("of energy and emissions")
BUILT = harmless("netconvert has built it into the lanes and connections")
JUNCTION = harmless("a detail within a junction; a connection's state says who gives way")
IGNORED = harmless("SUMO takes no notice of it here")
ENDS = harmless("a detail of the first or last edge, the same on every route")
STOPS = harmless("a detail of a stop; a vehicle that stops is background flow")
DETECTION = harmless("how a signal detects traffic; it counts with its planned durations")

AMOUNT = "the amount of traffic"
BACKGROUND = "background flow"
ROUTES = "routes and destinations"
SIGNALS = "signal times"

# Elements that are judged with all that they hold, some of them only as parent/element.
WHOLE = by_name(
    {
        "poly poi": DRAWN,
        "metadata": NAME,
        "e1Detector inductionLoop instantInductionLoop e2Detector laneAreaDetector e3Detector "
        "entryExitDetector edgeData laneData vTypeProbe routeProbe timedEvent": OUTPUT,
        "overheadWireSegment tractionSubstation overheadWireClamp overheadWire": ENERGY,
        "railSignalConstraints deadlock overtakingReroute stationReroute": RAIL,
        "request prohibition roundabout conflict stopOffset": JUNCTION,
        "neigh meso": DRIVING,
        "access space": STOPS,
        "container containerFlow ride walk person/stop personFlow/stop": PERSONS,
        "calibrator vaporizer": bears_on(AMOUNT),
        "destProbReroute routeProbReroute viaProbReroute parkingAreaReroute preference": bears_on(ROUTES),
        "condition assignment function": bears_on(SIGNALS),
    }
)

_TRAFFIC = (
    "vType vTypeDistribution route routeDistribution vehicle trip flow interval person personFlow container "
    "containerFlow"
)
_STOPPING_PLACES = "busStop trainStop containerStop chargingStation parkingArea"
ONLY_ADDITIONAL = "tlLogic WAUT wautJunction rerouter variableSpeedSign type calibrator vaporizer"
_ADDITIONAL = (
    f"{_TRAFFIC} {_STOPPING_PLACES} taz metadata location poly poi e1Detector inductionLoop e2Detector "
    "instantInductionLoop laneAreaDetector e3Detector entryExitDetector edgeData laneData vTypeProbe "
    "routeProbe timedEvent overheadWireSegment tractionSubstation overheadWireClamp overheadWire "
    "railSignalConstraints deadlock preference"
)
# What each element may hold, beside `param`. The first three are the kinds of file.
_CHILDREN = {
    "net": "location type edge tlLogic junction connection prohibition roundabout taz",
    "route-files": _ADDITIONAL,
    "additional-files": f"{_ADDITIONAL} {ONLY_ADDITIONAL}",
    "type": "restriction meso laneType",
    "laneType": "restriction",
    "edge": "lane stopOffset",
    "lane": "neigh stopOffset",
    "junction": "request",
    "connection": "conflict",
    "tlLogic": "phase condition assignment function",
    "WAUT": "wautSwitch",
    "taz": "tazSource tazSink",
    "variableSpeedSign": "step",
    "rerouter": "interval",
    "interval": "flow",
    "rerouter/interval": "closingReroute closingLaneReroute destProbReroute routeProbReroute viaProbReroute "
    "parkingAreaReroute overtakingReroute stationReroute",
    _STOPPING_PLACES: "access space",
    "vTypeDistribution": "vType",
    "vType": "carFollowing",
    "routeDistribution": "route",
    "vehicle flow": "route routeDistribution stop",
    "trip route": "stop",
    "person personFlow": "personTrip ride walk stop",
}
CHILDREN = {tag: frozenset(inside.split()) for tags, inside in _CHILDREN.items() for tag in tags.split()}

_VEHICLE = {
    "type route depart begin end number period vehsPerHour perHour probability from to via fromTaz toTaz "
    "fromJunction toJunction viaJunctions fromXY toXY fromLonLat toLonLat departEdge arrivalEdge line "
    "speedFactor": USED,
    "viaXY viaLonLat": bears_on(BACKGROUND),
    "id": NAME,
    "color": DRAWN,
    "reroute": ROUTING,
    "arrival routeLength": OUTPUT,
    "personNumber containerNumber": PERSONS,
    "parkingBadges": STOPS,
    "departLane departPos departPosLat departSpeed arrivalLane arrivalPos arrivalPosLat arrivalSpeed "
    "insertionChecks": ENDS,
}
_HEADWAY = harmless("the saturation flow stands for it; a headway far from a usual car's is reported")
_DRIVES = bears_on(
    f"{AMOUNT}, as persons who drive are no demand", unless=r"(?!.*(car|taxi)).*", otherwise=PERSONS
)
_OWN_VEHICLE = {"modes": _DRIVES, "vTypes": _DRIVES._replace(plain="")}
_SIGNAL_TYPE = bears_on(SIGNALS, unless="static|actuated|delay_based|NEMA|off", otherwise=USED)

# By element, or by parent/element where that matters. A `*` stands for all other attributes.
_ATTRIBUTES: dict[str, dict[str, Verdict]] = {
    "location": {"netOffset projParameter": USED, "convBoundary origBoundary": DRAWN},
    "additional-files/location route-files/location": {"netOffset projParameter": DRAWN},
    "type": {
        "id": USED,
        "priority numLanes speed friction allow disallow discard oneway width widthResolution maxWidth "
        "minWidth sidewalkWidth bikeLaneWidth spreadType": BUILT,
    },
    "laneType": {"index allow disallow speed width": BUILT},
    "restriction": {"vClass speed": USED},
    "edge": {
        "id from to function name shape type bidi": USED,
        "priority length spreadType": BUILT,
        "distance": NAME,
        "routingType": ROUTING,
        "crossingEdges": PERSONS,
    },
    "lane": {
        "id index allow disallow speed length": USED,
        "shape customShape outlineShape": DRAWN,
        "type endOffset": BUILT,
        "prefer friction width acceleration changeLeft changeRight": DRIVING,
    },
    "junction": {
        "id x y": USED,
        "z shape customShape": DRAWN,
        "name fringe": NAME,
        "type incLanes intLanes radius rightOfWay roundabout": JUNCTION,
    },
    "connection": {
        "from to fromLane toLane allow disallow via tl linkIndex state": USED,
        "dir pass keepClear contPos visibility speed length shape uncontrolled linkIndex2 changeLeft "
        "changeRight indirect type": JUNCTION,
    },
    "tlLogic": {"id programID offset": USED, "type": _SIGNAL_TYPE, "nodes pos": DRAWN},
    "phase": {
        "duration state minDur maxDur yellow red next name": USED,
        "vehext": DETECTION,
        "earliestEnd latestEnd earlyTarget finalTarget": bears_on(SIGNALS),
    },
    "WAUT": {"id refTime startProg": USED, "period": bears_on(SIGNALS, unless=NEVER)},
    "wautSwitch": {"time to": USED},
    "wautJunction": {"wautID junctionID": USED, "procedure synchron": harmless("lasts for a few cycles")},
    "taz": {"id edges": USED, "name": NAME, "shape center fill color": DRAWN},
    "tazSource tazSink": {"id": USED, "weight": IGNORED},
    "variableSpeedSign": {"lanes file": USED, "id name": NAME, "pos": DRAWN, "vTypes": IGNORED},
    "step": {"time speed": USED},
    "rerouter": {
        "edges probability vTypes off": USED,
        "timeThreshold": bears_on(ROUTES, unless=ZERO),
        "optional radius": bears_on(ROUTES, unless=FALSE),
        "id name": NAME,
        "pos visible": DRAWN,
    },
    "interval": {"begin end": USED, "id": NAME},
    "closingReroute closingLaneReroute": {"id allow disallow": USED, "until": ROUTING},
    _STOPPING_PLACES: {"id lane": USED, "*": STOPS},
    "vType": {
        "id refId maxSpeed desiredMaxSpeed speedFactor probability scale": USED,
        "vClass": bears_on("who may use a road, as SUMO has no such class", "|".join(CLASSES), USED),
        "tau length minGap": _HEADWAY,
        "color guiShape imgFile osgFile height": DRAWN,
        "emissionClass mass": ENERGY,
        "personCapacity containerCapacity boardingDuration loadingDuration boardingFactor": PERSONS,
        "parkingBadges maneuverAngleTimes speedFactorPremature": STOPS,
        "trainType speedTable tractionTable resistanceTable massFactor maxPower maxTraction resCoef_constant "
        "resCoef_linear resCoef_quadratic curveResistance curveIntegration roeckl_sharp_radius "
        "roeckl_numerator roeckl_numerator_sharp roeckl_offset roeckl_offset_sharp": RAIL,
        "carFollowModel laneChangeModel width speedDev accel decel emergencyDecel apparentDecel "
        "maxAccelProfile desAccelProfile startupDelay actionStepLength hasDriverState applyDriverState "
        "impatience timeToTeleport timeToTeleportBidi collisionMinGapFactor maxSpeedLat latAlignment "
        "minGapLat lcStrategic lcCooperative lcSpeedGain lcKeepRight lcSublane lcOpposite lcPushy lcPushyGap "
        "lcStrategicLookahead lcAssertive lcLookaheadLeft lcSpeedGainRight lcSpeedGainLookahead "
        "lcSpeedGainRemainTime lcSpeedGainUrgency lcCooperativeRoundabout lcCooperativeSpeed "
        "lcCooperativeHelpTime lcCooperativeHelpThreshold lcCooperativeMinSpeed lcTurnAlignmentDistance "
        "lcImpatience lcTimeToImpatience lcAccelLat lcMaxSpeedLatStanding lcMaxSpeedLatFactor "
        "lcMaxDistLatStanding lcOvertakeRight lcLaneDiscipline lcSigma lcKeepRightAcceptanceTime "
        "lcOvertakeDeltaSpeedFactor lcContRight jmCrossingGap jmDriveAfterYellowTime jmDriveAfterRedTime "
        "jmDriveRedSpeed jmIgnoreKeepClearTime jmIgnoreFoeSpeed jmIgnoreFoeProb jmIgnoreJunctionFoeProb "
        "jmSigmaMinor jmStoplineGap jmStoplineGapMinor jmTimegapMinor jmExtraGap jmAdvance jmStopSignWait "
        "jmAllwayStopWait sigma sigmaStep delta stepping adaptTime adaptFactor tmp1 tmp2 tmp3 tmp4 tmp5 "
        "tauLast apProb k phi security estimation speedControlGain speedControlMinGap speedControlGainCACC "
        "gapClosingControlGainSpeed gapClosingControlGainSpace gapClosingControlGainGap "
        "gapClosingControlGainGapDot gapControlGainSpeed gapControlGainSpace gapControlGainGap "
        "gapControlGainGapDot collisionAvoidanceGainSpeed collisionAvoidanceGainSpace "
        "collisionAvoidanceGainGap collisionAvoidanceGainGapDot collisionAvoidanceOverride tauCACCToACC cc1 "
        "cc2 cc3 cc4 cc5 cc6 cc7 cc8 cc9 c1 ccDecel ccAccel constSpacing kp lambda omegaN tauEngine xi "
        "lanesCount ploegKp ploegKd ploegH flatbedKa flatbedKv flatbedKp flatbedD flatbedH tPersDrive "
        "tpreview treaction tPersEstimate ccoolness sigmaleader sigmagap sigmaerror jerkmax epsilonacc "
        "taccmax Mflatness Mbegin vehdynamics maxvehpreview": DRIVING,
    },
    "carFollowing": {"tau": _HEADWAY, "*": DRIVING},
    "vTypeDistribution": {
        "id vTypes probabilities": USED,
        "deterministic": harmless("the shares are the same"),
    },
    "routeDistribution": {"id routes probabilities": USED, "last": IGNORED},
    "route": {
        "id edges refId": USED,
        "probability": IGNORED,
        "repeat": bears_on(f"{BACKGROUND}, where one round counts", unless=ZERO),
        "cycleTime": STOPS,
        "color": DRAWN,
        "cost savings exitTimes routeLength reason replacedOnEdge replacedOnIndex replacedAtTime": OUTPUT,
    },
    "routeDistribution/route": {"probability": USED},
    "trip flow": _VEHICLE,
    "vehicle": _VEHICLE | {"fromTaz toTaz": harmless("its route says where it starts and ends")},
    "stop": {
        f"lane edge {_STOPPING_PLACES}": USED,
        "lon lat": bears_on(BACKGROUND),
        "jump jumpUntil": bears_on(BACKGROUND, unless="-.*"),
        "duration until parking": harmless("a detail of a stop; one that blocks a lane for long is reported"),
        "startPos endPos posLat friendlyPos arrival extension index triggered containerTriggered expected "
        "permitted expectedContainers actType tripId split join line speed priorEdges priorEdgesLength "
        "started ended onDemand priority actualArrival depart collision": STOPS,
    },
    "person personFlow personTrip": _OWN_VEHICLE | {"*": PERSONS},
}
ATTRIBUTES = {tag: by_name(groups) for tags, groups in _ATTRIBUTES.items() for tag in tags.split()}

# Devices that change where, when or how fast a vehicle drives, beyond what a type says.
STEERING_DEVICES = "stationfinder|glosa|toc|bluelight|fcd-replay|friction"

# By a pattern of the parent's tag and the key of a `param`. The first that fits decides.
PARAMETERS = {
    r"edge distroute\.(id|capacity|free_flow_time|bpr_alpha|bpr_beta)|junction distroute\.id": USED,
    r"\S+ distroute\..*": UNKNOWN,
    r"(vType|vehicle|trip|flow) has\.taxi\.device": USED,
    rf"\S+ has\.({STEERING_DEVICES})\.device": bears_on("routes and speeds", unless=FALSE),
    rf"\S+ device\.({STEERING_DEVICES}|taxi)\.probability": bears_on("routes and speeds", unless=NEVER),
    r"\S+ (has\.rerouting\.device|device\.rerouting\..*)": ROUTING,
    r"tlLogic (ring[12]|barrierPhases|barrier2Phases|coordinatePhases)": USED,
    r"tlLogic .*": DETECTION,
    r"\S+ (has\..*\.device|(device|junctionModel|carFollowModel|laneChangeModel)\..*)": DRIVING,
    r".*": NAME,
}
