"""Small made-up scenarios, and a scenario's content in a form that can be compared."""

from distroute.io.network_reader import read_costs, read_demand, read_network, read_plain_columns
from distroute.io.scenario import open_scenario

LINKS = """link_id,from_node_id,to_node_id,free_flow_time,capacity,bpr_alpha,bpr_beta
01,Zürich,b,6.5,25900.25,0.15,4
02,b,007,4,1200,0.15,4
03,Zürich,007,12.125,4958.5,0.25,4
99999999999999999999,007,Zürich,2.5,17000,0.5,2
"""
DEMAND = "origin,destination,volume\nZürich,007,1200\nb,007,350.5\n007,b,12500\n"
NODES = "node_id,x_coord,y_coord\nZürich,8.5,47.25\nb,8.75,47.5\n007,9,47.125\n"
FILES = {"links.csv": LINKS, "demand.csv": DEMAND, "nodes.csv": NODES}

CONTENT = {
    "links": [
        ("01", "Zürich", "b", 6.5, 25900.25, 0.15, 4),
        ("02", "b", "007", 4, 1200, 0.15, 4),
        ("03", "Zürich", "007", 12.125, 4958.5, 0.25, 4),
        ("99999999999999999999", "007", "Zürich", 2.5, 17000, 0.5, 2),
    ],
    "demand": {("Zürich", "007"): 1200, ("b", "007"): 350.5, ("007", "b"): 12500},
    "closed": set(),
}

TNTP = {
    "a_net.tntp": """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t900\t2\t1.5\t0.15\t4\t0\t25\t1\t;
\t3\t2\t800\t3\t2.5\t0.2\t3\t0\t0\t1\t;
\t2\t1\t700\t4\t3.5\t0.15\t4\t0\t0\t1\t;
""",
    "a_trips.tntp": "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 30.5\n<END OF METADATA>\n\n"
    "Origin 1\n 1 : 0.0; 2 : 10.5;\nOrigin 2\n 1 : 20;\n",
    "a_node.tntp": "Node\tX\tY\t;\n1\t0\t0\t;\n2\t5\t0\t;\n3\t2\t1\t;\n",
}

GMNS = {
    "config.csv": "long_length,speed,crs\nkm,kph,4326\n",
    "node.csv": "node_id,x_coord,y_coord,zone_id\n1,0,0,10\n2,0.009,0,\n3,0.027,0,20\n",
    "link.csv": "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses\n"
    "a,1,2,false,1,60,2,900,auto\nb,2,3,TRUE,2,30,1,600,auto;bike\nc,3,1,,3,5,,,walk\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n10,20,50\n",
}


def content(source):
    scenario = open_scenario(source)
    network, costs = read_network(scenario), read_costs(scenario)
    ids = network.node_ids
    figures = (costs.free_flow_time, costs.capacity, costs.alpha, costs.beta)
    ends = ([ids[node] for node in end] for end in (network.tail, network.head))
    trips = {}
    if scenario.optional("demand") is not None:
        demand = read_demand(scenario, network)
        pairs = zip(demand.origin, demand.destination, demand.volume.tolist(), strict=True)
        trips = {(ids[origin], ids[destination]): volume for origin, destination, volume in pairs}
    return {
        "links": list(zip(network.link_ids, *ends, *(column.tolist() for column in figures), strict=True)),
        "demand": trips,
        "closed": {label for label, through in zip(ids, network.through, strict=True) if not through},
    }


def warnings_of(source):
    scenario = open_scenario(source)
    content(scenario)
    read_plain_columns(scenario.table("links"))
    return "\n".join(scenario.notes)
