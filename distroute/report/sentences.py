"""The plain sentences that open a summary, in the terminal and on the page."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from distroute.io.clock import DAY, clock_text
from distroute.negotiation.settings import MINUTES_IN

if TYPE_CHECKING:
    from distroute.assignment.fit import ResultWithFit
    from distroute.negotiation.comparison.result import ComparisonResult
    from distroute.negotiation.result import NegotiationResult
    from distroute.negotiation.stress.result import StressResult
    from distroute.simulation.result import SimulationResult

TINY_SAVING = 0.002  # of travel time, net; errors in demand and capacity are far larger
_MOST_AVOIDING_TOLLS = 0.005  # as many as may have a quicker route where the sets count as closed


def percent(share: float) -> str:
    """Two significant digits or more, so that a small share does not read as none."""
    if abs(share) < 5e-7:
        return "0%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.{sum(abs(share) < limit for limit in (0.1, 0.01, 0.001, 0.0001))}%}"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def money(value: float, currency: str | None) -> str:
    return f"{amount(value)} {currency}" if currency else amount(value)


def time_name(in_peak: bool) -> str:
    """What savings are shares of."""
    return "travel time and schedule delay" if in_peak else "travel time"


def about_negotiation(result: "NegotiationResult") -> Iterator[str]:
    if result.incentive_cost:
        yield from _peak_savings(result) if result.settings.peak else _savings(result)
        yield from _doubts_and_equity(result)
        yield from _who_gains(result)
        if not result.converged:
            yield "The negotiation stopped before the parties agreed, so better offers may exist."
    elif result.given_offers:
        yield f"No traveller takes up an offer of {result.given_offers}, so travel stays as it is."
    elif not result.converged:
        yield "The negotiation stopped before it found an incentive that pays, so nothing is offered."
    elif result.settings.budget == 0 or result.settings.participation == 0:
        yield "There is no budget or no participant, so nothing is offered and travel stays as it is."
    elif not result.falls_back_to_zero:
        yield "The protocol ended with offers of zero, so nothing is paid and travel stays as it is."
    else:
        yield "No incentive was found that pays for itself, so nothing is offered and travel stays as it is."
    yield from _steps(result)
    yield from _peak_assumptions(result) if result.settings.peak else _detours(result)
    yield from about_fit(result)
    yield from _own_departures(result)
    yield from _sample(result)


def _own_departures(result: "NegotiationResult") -> Iterator[str]:
    if result.departure_fit is not None and (later := result.departure_shift_minutes) is not None:
        yield (
            f"Slot by slot, the baseline's departures overlap the scenario's own by "
            f"{result.departure_fit:.0%}, and in the mean they are {abs(later):.1f} minutes "
            f"{'later' if later > 0 else 'earlier'}."
        )


def _steps(result: "NegotiationResult") -> Iterator[str]:
    step = result.settings.offer_step
    if step and (kept := result.offer_step_share_kept) is not None:
        yield (
            f"The offers were rounded to steps of {money(step, result.settings.currency)}, which "
            f"{f'keeps {kept:.1%}' if kept > 0 else 'leaves none'} of their net saving."
        )


def _hours_saved(result: "NegotiationResult") -> float:
    """In a peak, with those of schedule delay."""
    delay = (result.baseline_schedule_delay or 0.0) - (result.schedule_delay or 0.0)
    saved = result.baseline_travel_time - result.travel_time + delay
    return saved * MINUTES_IN[result.settings.time_unit] / 60


def _savings(result: "NegotiationResult") -> Iterator[str]:
    settings, paid, hours = result.settings, result.incentive_cost, _hours_saved(result)
    currency, saved, net = settings.currency, result.share_saved, result.share_saved_net
    hour_worth = settings.value_of_time * 60 / MINUTES_IN[settings.time_unit]
    benefit = hours * hour_worth - paid
    yield (
        f"The offers {'save' if hours >= 0 else 'add'} {amount(abs(hours))} hours of travel, "
        f"{percent(abs(saved))} of the total, and pay {money(paid, currency)} in incentives."
    )
    yield (
        f"With an hour worth {money(hour_worth, currency)}, the net {'benefit' if net >= 0 else 'loss'} is "
        f"{money(abs(benefit), currency)}, or {percent(abs(net))} of travel time."
    )
    if hours > 0:
        yield f"Each hour saved costs {money(paid / hours, currency)}."
        relief = result.share_saved_by_relief / saved
        yield (
            "All of the saving is relief of congestion."
            if relief >= 1
            else f"Of the saving, {percent(max(relief, 0.0))} is relief of congestion; the rest is "
            "travellers moving to routes that were already quicker."
        )


def _peak_savings(result: "NegotiationResult") -> Iterator[str]:
    before, after = (state.costs for state in result.outcome.states)
    currency = result.settings.currency
    hour = 60 * result.settings.minute
    net = result.share_saved_net
    travel = before.travel_time - after.travel_time
    delay = before.schedule_delay - after.schedule_delay
    tastes = before.tastes - after.tastes
    yield (
        f"The offers {'save' if travel >= 0 else 'add'} {amount(abs(travel) / hour)} hours of travel, "
        f"{percent(abs(travel) / before.travel_time)} of the total, and pay "
        f"{money(result.incentive_cost, currency)} in incentives."
    )
    yield (
        f"Schedule delay, the cost of arriving early or late, {'falls' if delay >= 0 else 'rises'} by the "
        f"worth of {amount(abs(delay) / hour)} hours, and travellers {'gain' if tastes >= 0 else 'lose'} "
        f"{amount(abs(tastes) / hour)} hours' worth in their other tastes for routes and times."
    )
    yield (
        f"With an hour worth {money(result.settings.value_of_time * hour, currency)}, the net "
        f"{'benefit' if net >= 0 else 'loss'} is "
        f"{money(abs(net) * before.spent * result.settings.value_of_time, currency)}, or "
        f"{percent(abs(net))} of travel time and schedule delay."
    )
    if net > 0 > (bare := net - tastes / before.spent):
        yield f"Without those tastes, which cannot be measured on the road, it is a loss of {percent(-bare)}."


def _peak_assumptions(result: "NegotiationResult") -> Iterator[str]:
    peak = result.problem.peak
    assert peak
    first, _, last = (clock_text(round(minutes) % DAY) for minutes in peak.arrivals)
    yield (
        f"{'The saving' if result.incentive_cost else 'That'} assumes that travellers would like to arrive "
        f"{f'at {first}' if first == last else f'between {first} and {last}'}, that a minute early costs "
        f"them {peak.early:g} minutes of travel and a minute late {peak.late:g}, and that they choose a slot "
        f"{peak.nesting:g} times as sharply as a route."
    )
    yield "It also takes nearly all delay to be queueing, which is the kind that retiming removes best."


def _doubts_and_equity(result: "NegotiationResult") -> Iterator[str]:
    net = result.share_saved_net
    if 0 <= net < TINY_SAVING:
        yield "That net saving is tiny: an error in the demand or in how travellers choose could undo it."
    if (opened := result.share_saved_net_open) < net - max(0.05 * abs(net), 2e-4):
        left = f"a net saving of {percent(opened)}" if opened >= 0 else f"a net loss of {percent(-opened)}"
        yield f"Once travellers may take quicker routes outside their sets, what is left is {left}."
    if result.baseline_inequity:
        change = result.inequity / result.baseline_inequity - 1
        yield f"Inequity of access {'falls' if change <= 0 else 'rises'} by {percent(abs(change))}."


def _who_gains(result: "NegotiationResult") -> Iterator[str]:
    windfall, worse = result.windfall_share, result.share_worse_off
    if windfall is not None:
        yield f"Of the money, {percent(windfall)} is windfall: it pays for what travellers did anyway."
    if worse and result.least_incentive < 0:
        yield f"Some are charged, and {percent(worse)} of the travellers are worse off."
    elif worse:
        slower = "slower trips" if result.settings.peak else "slower routes"
        yield f"No one is charged, but {slower} leave {percent(worse)} of the travellers worse off."
    else:
        yield "No traveller is worse off."


def _detours(result: "NegotiationResult") -> Iterator[str]:
    minutes = result.baseline_excess_time / result.settings.minute
    yield f"Without offers, the mean traveller takes {minutes:.2f} minutes longer than on the quickest route."


def _sample(result: "NegotiationResult") -> Iterator[str]:
    users, demand = result.users, result.demand_used
    if (result.settings.users is None and result.settings.demand_factor == 1) or abs(users - demand) <= 1:
        yield f"The figures are for all {users:,} travellers, over the period of the demand."
        return
    yield f"The figures are for a sample of {users:,} travellers, who stand for {amount(demand)} trips."
    if result.incentive_cost:
        hours = demand / users * _hours_saved(result)
        unit = f"hours of {time_name(True)}" if result.settings.peak else "hours"
        yield (
            f"For all of those, about {amount(abs(hours))} {unit} are {'saved' if hours >= 0 else 'added'} "
            f"and {money(demand / users * result.incentive_cost, result.settings.currency)} is paid."
        )
        if (budget := result.settings.budget) is not None:
            yield f"The budget of {money(budget, result.settings.currency)} holds for the sample alone."


def about_fit(result: "ResultWithFit") -> list[str]:
    """A sentence for the counts, and one for the times."""
    if result.fit is None:
        return []
    counts = len(result.fit.filter(kind="count"))
    sentences = []
    if (share := result.geh_below_5) is not None:
        what = "counts" if result.counts_are_observed else "edges' flows on the scenario's own routes"
        doubt = "" if result.counts_are_observed else "; those routes are not observations"
        sentences.append(f"The baseline has a GEH below 5 at {share:.0%} of {counts:,} {what}{doubt}.")
    if (share := result.times_within_15_percent) is not None:
        times = len(result.fit) - counts
        sentences.append(
            f"The baseline is within 15% or a minute of {share:.0%} of {times:,} observed times."
        )
    return sentences


def about_stress(result: "StressResult") -> Iterator[str]:
    count, losing, net = len(result.stress), result.losing_cases, result.share_saved_net_open
    if not result.stress["incentive_cost"].max() and abs(net) < 1e-9:
        yield "The negotiation offers nothing, so there is no saving to stress."
        return
    yield f"With nothing changed and any quicker route allowed, the offers {_net(net, result.in_peak)}."
    worst = f"the worst, {result.worst_case}, they {_net(result.worst_share_saved_net, result.in_peak)}."
    if not losing:
        yield f"No case of the {count} loses money. In {worst}"
    else:
        yield f"They lose money in {len(losing)} of {count} cases: {', '.join(losing)}. In {worst}"
        if result.suggested_hedge:
            hedge = ",".join(f"{factor:g}" for factor in result.suggested_hedge)
            yield f"For offers that also suit sharper or vaguer choosers, negotiate with --hedge {hedge}."
        elif not result.in_peak:
            yield "The offers are already hedged, which helps at other logit scales but rules out no loss."
        if result.suggested_demand_hedge:
            hedge = ",".join(f"{factor:g}" for factor in result.suggested_demand_hedge)
            yield f"For offers that also suit another demand, negotiate with --peak-demand-hedge {hedge}."
        if net < 0:
            yield (
                "Hedging will not mend the loss with nothing changed, which comes from route sets that were "
                "not closed, or is the price of equity."
            )
        elif result.in_peak or not result.suggested_hedge:
            yield "A lower --budget limits what they can lose."
        elif not all("scale" in case for case in losing):
            yield "Hedging covers only that; a lower --budget limits what the other cases can lose."
    if result.over_budget_cases:
        yield f"The payments exceed the budget in {', '.join(result.over_budget_cases)}."


def _net(share: float, in_peak: bool = False) -> str:
    return (
        f"{'save' if share >= 0 else 'lose'} {percent(abs(share))} of {time_name(in_peak)}, net of payments"
    )


def about_comparison(result: "ComparisonResult") -> Iterator[str]:
    time, worse, currency = result.travel_time, result.share_worse_off, result.negotiation.settings.currency

    def effect(policy: str) -> str:
        change = time[policy] / time["nothing"] - 1 if time["nothing"] else 0.0
        if abs(change) < 5e-6:
            return "leave total travel time as it is"
        return f"{'cut' if change < 0 else 'raise'} total travel time by {percent(abs(change))}"

    refunded = result.policies.filter(policy="tolls")["share_worse_off_balanced"].item()
    yield (
        f"For {result.users:,} users, negotiated incentives {effect('incentives')}, pay them "
        f"{money(result.paid_to_travellers['incentives'], currency)} and leave "
        f"{percent(worse['incentives'])} worse off."
    )
    yield (
        f"Marginal-cost tolls {effect('tolls')}, charge them "
        f"{money(result.paid_by_travellers['tolls'], currency)} and leave {percent(worse['tolls'])} worse "
        f"off, or {percent(refunded)} if the money is refunded in equal shares."
    )
    if result.share_avoiding_tolls > _MOST_AVOIDING_TOLLS:
        yield (
            f"That holds only if users keep to the same routes: {percent(result.share_avoiding_tolls)} of "
            "them would have another that is cheaper under the tolls."
        )
    yield f"Directing everyone would {effect('optimum')}."


def about_simulation(result: "SimulationResult") -> Iterator[str]:
    if result.measure is None:
        yield "This assignment has no saving to test, so SUMO only shows how well its link times hold."
        return
    if result.verdict == "no_difference":
        yield (
            f"There was no saving to hold: with {result.measure} and without, SUMO's total time is the same."
        )
        return
    spread = _interval(result, result.share_saved_low, result.share_saved_high)
    is_peak = result.departures is not None
    gross = (
        f"total {time_name(is_peak)} in SUMO {_moved(result.share_saved)} ({spread}), where in the "
        f"{'' if is_peak else 'static '}model it {_moved(result.static_share_saved)}."
    )
    if result.payments:
        spread = _interval(result, result.share_saved_net_low, result.share_saved_net_high)
        yield f"{_verdict(result)}: in SUMO the offers {_net(result.share_saved_net, is_peak)} ({spread})."
        yield f"Before payments, {gross}"
    else:
        yield f"{_verdict(result)}: with {result.measure}, {gross}"
    yield from _simulated_peak(result)
    if result.has_slow_baseline and (own := result.own_routes_travel_time):
        yield (
            f"The baseline takes {result.baseline_travel_time / own:.2f} times as long as the scenario with "
            f"its own routes, and with {result.measure} traffic takes {result.travel_time / own:.2f} times "
            "as long, so the runs cannot show a real saving."
        )


def _simulated_peak(result: "SimulationResult") -> Iterator[str]:
    if result.schedule_delay is None or not (result.baseline_schedule_delay and result.baseline_travel_time):
        return
    yield (
        f"Travel time alone {_moved(1 - result.travel_time / result.baseline_travel_time)}, and schedule "
        f"delay {_moved(1 - result.schedule_delay / result.baseline_schedule_delay)}."
    )
    if abs(tastes := result.static_share_saved_by_tastes or 0.0) >= 5e-5:
        yield (
            f"The negotiation's net saving also counts a {'gain' if tastes > 0 else 'loss'} of "
            f"{abs(tastes):.2%} in the travellers' tastes, which SUMO cannot measure."
        )
    fits = result.baseline_trip_time_correlation, result.trip_time_correlation
    if all(fit is not None and abs(fit) <= 1 for fit in fits):
        yield (
            f"The vehicles' trip times correlate with the model's at {fits[0]:.2f} without the offers and at "
            f"{fits[1]:.2f} with them."
        )


def _verdict(result: "SimulationResult") -> str:
    static = result.static_share_saved
    if result.verdict == "unclear":
        return "It is not clear whether the saving held"
    if result.verdict == "loses":
        return "The saving did not hold" if static > 0 else "There is no saving"
    return "The saving held in part" if result.share_saved_high < static else "The saving held"


def _interval(result: "SimulationResult", low: float, high: float) -> str:
    if result.seeds == 1:
        return "one seed, so no interval"
    return f"95% interval of the saving {low:.2%} to {high:.2%}"


def _moved(saved: float) -> str:
    return f"{'fell' if saved >= 0 else 'rose'} by {abs(saved):.2%}"
