<additional>
    <type id="fast"><restriction vClass="passenger" speed="10"/></type>
    <tlLogic id="U" type="NEMA" programID="0">
        <phase duration="90" name="2" state="G" maxDur="30" yellow="3" red="2"/>
        <phase duration="90" name="4" state="r" maxDur="20" yellow="3" red="2"/>
        <param key="ring1" value="2,4"/>
        <param key="ring2" value="2,4"/>
        <param key="barrierPhases" value="4,4"/>
        <param key="barrier2Phases" value="2,2"/>
    </tlLogic>
    <tlLogic id="L" programID="a"><phase duration="10" state="G"/><phase duration="30" state="r"/></tlLogic>
    <tlLogic id="L" programID="b"><phase duration="30" state="G"/><phase duration="10" state="r"/></tlLogic>
    <WAUT id="day" startProg="a"><wautSwitch time="300" to="b"/></WAUT>
    <wautJunction wautID="day" junctionID="L"/>
    <variableSpeedSign id="sign" lanes="b2_0"><step time="0" speed="12"/></variableSpeedSign>
    <rerouter id="works" edges="in">
        <interval begin="0" end="9000"><closingReroute id="d"/><closingLaneReroute id="c_0"/></interval>
    </rerouter>
    <taz id="west" edges="in"/>
    <taz id="east"><tazSource id="b1" weight="1"/><tazSink id="out" weight="1"/></taz>
    <busStop id="place" lane="b2_0"/>
    <trainStop id="station" lane="b2_0"/>
    <containerStop id="place" lane="b2_0"/>
    <chargingStation id="place" lane="b2_0"/>
    <parkingArea id="place" lane="b2_0"/>
</additional>
