"""The files of the traffic simulator SUMO (Lopez et al., 2018), read and written without SUMO itself.

`files` finds a scenario's files and copies them; `roads`, `signals` and `vehicles` read them; `trips` decides
which vehicles are demand; `zones` gives each trip's ends a node; `layout` makes the plain tables of all that.
`mesoscopic` goes the other way, from any network to SUMO.
"""
