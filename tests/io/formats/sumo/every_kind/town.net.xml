<net version="1.20">
    <location netOffset="-500000,-5000000" projParameter="+proj=utm +zone=32 +datum=WGS84 +units=m"/>
    <type id="calm"><restriction vClass="passenger" speed="8"/></type>
    <type id="slow"><laneType index="0"><restriction vClass="passenger" speed="9"/></laneType></type>
    <edge id=":B_0" function="internal"><lane id=":B_0_0" index="0" allow="bus" speed="9" length="9"/></edge>
    <edge id="in" from="A" to="B">
        <lane id="in_0" index="0" speed="20" length="400"/>
        <lane id="in_1" index="1" speed="20" length="400"/>
    </edge>
    <edge id="a1" from="B" to="U" type="calm"><lane id="a1_0" index="0" speed="20" length="500"/></edge>
    <edge id="a2" from="U" to="C">
        <lane id="a2_0" index="0" speed="20" length="500"/>
        <lane id="a2_1" index="1" allow="bus" speed="20" length="500"/>
    </edge>
    <edge id="b1" from="B" to="L" type="slow"><lane id="b1_0" index="0" speed="20" length="900"/></edge>
    <edge id="b2" from="L" to="C"><lane id="b2_0" index="0" speed="20" length="900"/></edge>
    <edge id="c" from="B" to="C"><lane id="c_0" index="0" speed="20" length="3000"/></edge>
    <edge id="d" from="B" to="C"><lane id="d_0" index="0" speed="20" length="4000"/></edge>
    <edge id="out" from="C" to="D" type="fast"><lane id="out_0" index="0" speed="20" length="400"/></edge>
    <tlLogic id="C" type="actuated" programID="0" offset="0">
        <phase duration="20" state="GrGG" minDur="5" maxDur="50"/>
        <phase duration="10" state="rGGG" next="0"/>
        <phase duration="5" state="GrGG"/>
        <phase duration="40" state="rGGG" next="2"/>
    </tlLogic>
    <junction id="A" x="0" y="0"/>
    <junction id="B" x="400" y="0"/>
    <junction id="U" x="900" y="200"/>
    <junction id="L" x="900" y="-800"/>
    <junction id="C" x="1400" y="0"/>
    <junction id="D" x="1800" y="0"/>
    <connection from="in" to="a1" fromLane="0" toLane="0" state="M"/>
    <connection from="in" to="b1" fromLane="0" toLane="0" state="M"/>
    <connection from="in" to="c" fromLane="1" toLane="0" state="m"/>
    <connection from="in" to="d" fromLane="0" toLane="0" state="M"/>
    <connection from="a1" to="a2" fromLane="0" toLane="0" tl="U" linkIndex="0" state="O"/>
    <connection from="b1" to="b2" fromLane="0" toLane="0" tl="L" linkIndex="0" state="O"/>
    <connection from="a2" to="out" fromLane="0" toLane="0" tl="C" linkIndex="0" state="O"/>
    <connection from="b2" to="out" fromLane="0" toLane="0" tl="C" linkIndex="1" state="o"/>
    <connection from="c" to="out" fromLane="0" toLane="0" tl="C" linkIndex="2" state="o"/>
    <connection from="d" to="out" fromLane="0" toLane="0" tl="C" linkIndex="3" state="o"/>
    <taz id="north" edges="a1"><tazSource id="a2" weight="1"/><tazSink id="b2" weight="1"/></taz>
</net>
