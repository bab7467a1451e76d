<routes>
    <vType id="idle" speedFactor="0.5"/>
    <vType id="car" maxSpeed="18"/>
    <vType id="bus" vClass="bus"/>
    <vTypeDistribution id="mix" vTypes="car"><vType id="van" vClass="delivery"/></vTypeDistribution>
    <route id="a" edges="in a1 a2 out"/>
    <route id="b" edges="in b1 b2"/>
    <route id="halting" edges="in b1 b2"><stop lane="b1_0"/></route>
    <routeDistribution id="either" routes="a"><route id="own" edges="b1 b2"/></routeDistribution>
    <flow id="cars" type="mix" begin="0" end="600" number="100" from="in" to="out"/>
    <flow id="drawn" end="600" period="60" route="either"/>
    <flow id="hourly" end="600" vehsPerHour="60" fromTaz="west" toTaz="east"/>
    <flow id="random" end="600" probability="0.01" fromJunction="B" toJunction="C"/>
    <flow id="listed" end="600" perHour="60"><route edges="a1 a2"/></flow>
    <flow id="choosing" end="600" number="9"><routeDistribution><route edges="a1"/></routeDistribution></flow>
    <flow id="halts" end="600" number="9" from="in" to="out"><stop busStop="place"/></flow>
    <interval begin="0" end="600"><flow id="inside" period="60" route="b"/></interval>
    <vehicle id="named" depart="1" route="halting"/>
    <vehicle id="car" depart="1" route="a"/>
    <vehicle id="listing" depart="2"><route edges="in b1"/></vehicle>
    <vehicle id="chooser" depart="3"><routeDistribution><route edges="b1"/></routeDistribution></vehicle>
    <vehicle id="halter" depart="4" route="a"><stop lane="a1_0"/></vehicle>
    <trip id="edges" depart="5" from="in" to="out"/>
    <trip id="zones" depart="5" fromTaz="north" toTaz="east"/>
    <trip id="northward" depart="5" fromTaz="west" toTaz="north"/>
    <trip id="junctions" depart="5" fromJunction="A" toJunction="C"/>
    <trip id="both" depart="5" from="in" to="out" fromTaz="east" toTaz="east"/>
    <trip id="start" depart="5" from="in"/>
    <trip id="finish" depart="5" to="out"/>
    <trip id="stops" depart="6" from="in" to="out">
        <stop trainStop="station"/><stop containerStop="place"/><stop chargingStation="place"/>
        <stop parkingArea="place"/>
    </trip>
    <trip id="edge" depart="7" from="in" to="out"><stop edge="b1"/></trip>
    <trip id="lane" depart="7" from="in" to="out"><stop lane="b1_0"/></trip>
</routes>
