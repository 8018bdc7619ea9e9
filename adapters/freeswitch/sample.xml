<include>
  <context name="mcdbridge">
    <!-- Where does this number go? A lookup answers. If the agent is down, MCDRESULT stays 3. -->
    <extension name="mcd-lookup">
      <condition field="destination_number" expression="^(\d+)$">
        <action application="set" data="did=$1"/>
        <action application="multiset" data="MCDRESULT=3 mcd_action=mcdget mcd_var=TARGET mcd_key=did:$1 mcd_value="/>
        <action application="socket" data="127.0.0.1:8084 full"/>
        <!-- Conditions are tested before any action runs, so each decision takes a transfer. -->
        <action application="transfer" data="mcd-found-${MCDRESULT} XML mcdbridge-steps"/>
      </condition>
    </extension>
  </context>

  <!-- A context of its own, so that no caller can dial a step. -->
  <context name="mcdbridge-steps">
    <!-- Count the call in a window of a minute, then take one of 2 lines. -->
    <extension name="mcd-limit">
      <condition field="destination_number" expression="^mcd-found-0$">
        <action application="multiset" data="MCDRESULT=3 mcd_action=mcdrate mcd_var=CALLS mcd_key=rate:${did} mcd_value=60"/>
        <action application="socket" data="127.0.0.1:8084 full"/>
        <action application="multiset" data="MCDRESULT=3 mcd_action=mcdacquire mcd_var=IN_USE mcd_key=lines:${did} mcd_value=2"/>
        <action application="socket" data="127.0.0.1:8084 full"/>
        <action application="transfer" data="mcd-line-${MCDRESULT} XML mcdbridge-steps"/>
      </condition>
    </extension>

    <extension name="mcd-busy">
      <condition field="destination_number" expression="^mcd-line-121$">
        <action application="hangup" data="USER_BUSY"/>
      </condition>
    </extension>

    <!-- Also when the limit could not be checked. -->
    <extension name="mcd-connect">
      <condition field="destination_number" expression="^mcd-line-">
        <action application="bridge" data="${TARGET}"/>
      </condition>
    </extension>

    <extension name="mcd-no-route">
      <condition field="destination_number" expression="^mcd-found-16$">
        <action application="hangup" data="UNALLOCATED_NUMBER"/>
      </condition>
    </extension>

    <extension name="mcd-failed">
      <condition field="destination_number" expression="^mcd-found-">
        <action application="hangup" data="NORMAL_TEMPORARY_FAILURE"/>
      </condition>
    </extension>
  </context>
</include>
