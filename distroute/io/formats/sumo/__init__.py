"""The files of the traffic simulator SUMO (Lopez et al., 2018), read and written without SUMO itself.

`files` and `beside` find a scenario's files. `roads`, `signals`, `nema`, `triggers`, `vehicles` and
`vehicle_types` read them, and `account` judges all that they hold by `vocabulary` and `options`. `planner`
decides which vehicles are demand, `period` when they leave, and `zones` where. `trips` gathers that in a
`City`, of which `layout`, `link_costs` and `notes` make the plain tables and their messages.
`mesoscopic` goes the other way, from any network to SUMO.
"""
