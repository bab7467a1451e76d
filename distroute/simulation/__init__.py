"""A result's route flows, tested in the traffic simulator SUMO (Lopez et al., 2018).

`reading` takes the flows from a result. `city` sets them in the user's own SUMO scenario, and `generated`
in a mesoscopic one. `route_files` draws vehicles and routes, `sumo` runs the program, `outputs` reads
and checks what it wrote, and `statistics` compares the runs. In a peak, `peak` also draws
departures and counts schedule delay, and `later` moves a scenario whose clock starts after the first slot.
"""
