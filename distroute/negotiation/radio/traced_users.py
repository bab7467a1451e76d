"""From SUMO's floating car data to tracks: which user each vehicle is, and whether it fits the roads."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.diagnostics import Assumption, counted, listing
from distroute.io.formats.sumo.files import find_files
from distroute.io.formats.sumo.trips import City, read_city
from distroute.io.formats.sumo.vehicles import PERSON_TAGS, VEHICLE_TAGS, loaded_elements
from distroute.io.provenance import sumo_source
from distroute.io.scenario import Scenario
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.fcd import FloatingCarData, find_fcd, read_fcd
from distroute.negotiation.radio.plane import Plane
from distroute.negotiation.radio.tables import listed_tracks
from distroute.negotiation.radio.tracks import Tracks
from distroute.negotiation.settings import RadioSettings

_TRIED_SAMPLES = 400  # that are compared with the roads
# A road may stray from the straight line between its nodes by so many meters and this share of that line.
_STRAY_METERS, _STRAY_SHARE = 50.0, 0.25
_MOST_ASTRAY = 1 / 3  # of the samples


def traced_tracks(
    scenario: Scenario, problem: Problem, radio: RadioSettings, plane: Plane, notes: list[str]
) -> tuple[Tracks, Path]:
    """The users' tracks, and the file that they are from."""
    path = radio.fcd or find_fcd(scenario.folder)
    scenario.reading.opened.add(path)
    fcd = read_fcd(path)
    sumo_file = sumo_source(scenario)
    city = read_city(find_files(sumo_file)) if sumo_file else None
    if city:  # its nodes are in its projection, and SUMO's positions are shifted from that
        x, y = city.net.offset
        samples = fcd.samples.with_columns(pl.col("x") - x, pl.col("y") - y)
    else:
        samples = fcd.samples
    _require_the_networks_system(fcd, samples, problem, plane)

    begin = float(samples["time"][0]) if radio.fcd_begin is None else radio.fcd_begin
    if not fcd.timesteps[0] <= begin <= fcd.timesteps[-1]:
        raise InputError(
            f"radio.fcd_begin = {begin:g}: {fcd.name} runs from {fcd.timesteps[0]:g} to "
            f"{fcd.timesteps[-1]:g} s; give a time between them"
        )
    first_step = int(np.searchsorted(fcd.timesteps, begin, side="right")) - 1
    samples = samples.filter(pl.col("time") >= fcd.timesteps[first_step])
    listed = scenario.optional("users")
    known = problem.users.ids if listed is None else listed.labels("user_id")
    unknown = fcd.samples["vehicle"].unique(maintain_order=True)
    unknown = unknown.filter(~unknown.is_in(known.implode()))
    # The ids of a sample of users, also of a stored one, could equal those of SUMO's vehicles by chance.
    is_own_list = listed is not None and scenario.layout.format == "SUMO"
    if city and (len(unknown) or not is_own_list):
        user_of = _users_by_pair(fcd.name, samples, city, problem, notes)
    elif len(unknown):
        whose = (
            f"are not in {listed.name}" if listed else f"are none of the sampled users, 1 to {len(known):,}"
        )
        raise InputError(
            f"{fcd.name}: {len(unknown):,} of its vehicles {whose}: {listing(map(repr, unknown), 3)}; give a "
            "users.csv whose user_id are SUMO's vehicle ids, or negotiate on the SUMO scenario itself"
        )
    else:
        user_of = dict(zip(problem.users.ids, range(len(problem.users)), strict=True))

    numbers = samples["vehicle"].replace_strict(user_of, default=None, return_dtype=pl.Int64)
    samples = samples.with_columns(user=numbers).drop_nulls("user").sort("user", maintain_order=True)
    if samples.is_empty():
        raise InputError(
            f"{fcd.name}: none of its vehicles from {begin:g} s on is a user; give another trace"
        )
    user, time = samples["user"].to_numpy(), samples["time"].to_numpy()
    step = np.searchsorted(fcd.timesteps, time)
    is_in_next_step = np.r_[(np.diff(user) == 0) & (np.diff(step) == 1), False]
    leaves = ~is_in_next_step & (step < len(fcd.timesteps) - 1)
    notes.append(Assumption(f"The simulated clock starts at {begin:g} s of {fcd.name}."))
    coordinates = samples.select("x", "y").to_numpy()
    return listed_tracks(problem, plane, user, time - begin, coordinates, leaves), path


def _users_by_pair(
    name: str, samples: pl.DataFrame, city: City, problem: Problem, notes: list[str]
) -> dict[str, int]:
    """In the order in which they appear, a pair's cars become its users."""
    tagged = [(own.tag, own.get("id")) for _, path in city.files.loaded() for own in loaded_elements(path)]
    ids = [label for tag, label in tagged if tag in VEHICLE_TAGS]
    persons = {label for tag, label in tagged if tag in PERSON_TAGS}
    itinerary_of = {label: own.itinerary for label, own in zip(ids, city.traffic.vehicles, strict=False)}
    types = [itinerary.type for itinerary in city.traffic.itineraries]

    labels, routes, start = problem.network.node_ids, problem.routes, problem.users.start
    free_users: dict[tuple[str, str], list[int]] = defaultdict(list)
    for pair, (origin, destination) in enumerate(zip(routes.origin, routes.destination, strict=True)):
        free_users[labels[origin], labels[destination]] = list(range(start[pair], start[pair + 1]))[::-1]
    zone_labels = city.zoned.network.node_ids
    free_of_pair = {
        pair: free_users[zone_labels[origin], zone_labels[destination]]
        for pair, origin, destination in zip(city.demand, *city.zoned.nodes_of(city.demand), strict=True)
    }

    user_of: dict[str, int] = {}
    unknown: list[str] = []
    surplus = 0
    for vehicle, kind in samples.unique("vehicle", keep="first", maintain_order=True)[
        "vehicle", "type"
    ].rows():
        # A flow numbers its vehicles after a point, and so does --scale its copies.
        stems = [vehicle.rsplit(".", cuts)[0] for cuts in range(3)]
        itinerary = next((itinerary_of[stem] for stem in stems if stem in itinerary_of), None)
        if itinerary is None:
            if persons.isdisjoint(stems):
                unknown.append(vehicle)
            continue
        cars = city.car_members.get(types[itinerary])
        pairs = city.plans[itinerary].pairs if not (cars and kind) or kind in cars else ()
        if free := max((free_of_pair.get(pair, []) for pair, _ in pairs), key=len, default=None):
            user_of[vehicle] = free.pop()
        else:
            surplus += bool(pairs)
    if unknown:
        raise InputError(
            f"{name}: {len(unknown):,} of its vehicles are in no route file of {city.files.name}: "
            f"{listing(map(repr, unknown), 3)}; give the trace of a run of this scenario"
        )
    if surplus:
        notes.append(f"{name}: left out {counted(surplus, 'car')} for which their pairs have no more users.")
    return user_of


def _require_the_networks_system(
    fcd: FloatingCarData, samples: pl.DataFrame, problem: Problem, plane: Plane
) -> None:
    """`samples` are in the nodes' system if the trace is. Each must lie near its edge, or else near any."""
    span = np.ptp(samples.select("x", "y").to_numpy(), axis=0).max()
    seconds = fcd.timesteps[-1] - fcd.timesteps[0]
    drives_within_a_meter = span < 1 and (samples["speed"].fill_nan(None) > 5).any() and seconds > 2
    if plane.unit != "degree" and (fcd.says_degrees or (plane.unit != "km" and drives_within_a_meter)):
        raise InputError(
            f"{fcd.name}: its positions are degrees of longitude and latitude, but the network has another "
            f"projection, in {plane.unit}s; let SUMO write it without --fcd-output.geo"
        )
    network = problem.network
    tried = samples.gather_every(-(-len(samples) // _TRIED_SAMPLES))
    own_link = tried["link"].replace_strict(network.link_ids, range(network.link_count), default=-1)
    tail, head = plane.nodes[network.tail], plane.nodes[network.head]
    allowed = _STRAY_METERS + _STRAY_SHARE * np.hypot(*(head - tail).T)
    gaps, astray = [], 0
    for point, link in zip(
        plane.meters(tried.select("x", "y").to_numpy()), own_link.fill_null(-1), strict=True
    ):
        links = slice(None) if link < 0 else slice(link, link + 1)
        gap = _distance_to_lines(point, tail[links], head[links])
        gaps.append(gap.min())
        astray += not (gap <= allowed[links]).any()
    if astray > _MOST_ASTRAY * len(tried):
        mend = "let SUMO write it with --fcd-output.geo" if plane.unit == "degree" else "use the same network"
        raise InputError(
            f"{fcd.name}: {astray / len(tried):.0%} of its positions lie off the network's roads, typically "
            f"by {np.median(gaps):,.0f} m, so it has another projection, unit or netOffset than the nodes "
            f"({plane.unit}); {mend}"
        )


def _distance_to_lines(point: Floats, tail: Floats, head: Floats) -> Floats:
    line = head - tail
    part = np.clip(((point - tail) * line).sum(axis=1) / np.maximum((line**2).sum(axis=1), 1e-300), 0, 1)
    return np.hypot(*(tail + part[:, None] * line - point).T)
