"""SUMO's classes of vehicles, and which of them a lane admits."""

from functools import lru_cache

from distroute.io.formats.xml_elements import Element

Permission = tuple[str, str]  # SUMO's allow and disallow

CAR_CLASSES = ("passenger", "private", "evehicle", "hov", "taxi", "vip", "custom1", "custom2", "ignoring")
_OTHER_ROAD_CLASSES = (
    *(
        "bus",
        "coach",
        "delivery",
        "truck",
        "trailer",
        "motorcycle",
        "moped",
        "emergency",
        "authority",
        "army",
    ),
    "tram",
)
ROAD_CLASSES = frozenset([*CAR_CLASSES, *_OTHER_ROAD_CLASSES])  # which are a load on the cars' roads
_NO_LOAD = (
    *("bicycle", "scooter", "wheelchair", "pedestrian", "rail", "rail_urban", "rail_electric", "rail_fast"),
    *("subway", "cable_car", "ship", "aircraft", "drone", "container"),
)
_FORMER_NAMES = {
    "public_emergency": "emergency",
    "public_authority": "authority",
    "public_army": "army",
    "public_transport": "bus",
    "transport": "truck",
    "lightrail": "tram",
    "cityrail": "rail_urban",
    "rail_slow": "rail",
}
CLASSES = (*CAR_CLASSES, *_OTHER_ROAD_CLASSES, *_NO_LOAD, *_FORMER_NAMES)


def class_named(name: str) -> str:
    return _FORMER_NAMES.get(name, name)


def permission_of(element: Element) -> Permission:
    return element.get("allow"), element.get("disallow")


@lru_cache(maxsize=4096)
def allows(permission: Permission, vehicle_class: str) -> bool:
    allow, disallow = (set(map(class_named, words.split())) for words in permission)
    if vehicle_class == "ignoring":
        return True
    return bool({vehicle_class, "all"} & allow) if allow else not {vehicle_class, "all"} & disallow
