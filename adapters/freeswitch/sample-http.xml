<include>
  <context name="mcdbridge">
    <!-- Where does this number go? A lookup answers. With no answer, curl_response_code is 0.
         FreeSWITCH would run a ${...} in a caller's text, so the pattern admits none. -->
    <extension name="mcd-lookup">
      <condition field="destination_number" expression="^([\w+*#.-]+)$">
        <!-- With a secret, the address is http://mcd:SECRET@host:port. -->
        <action application="set" data="mcd=http://127.0.0.1:8085"/>
        <action application="multiset" data="curl_timeout=2 curl_response_code=0"/>
        <action application="set" data="did=${url_encode($1)}"/>
        <action application="curl" data="${mcd}/mcdget?key=did:${did}"/>
        <!-- Conditions are tested before any action runs, so each decision takes a transfer. -->
        <action application="transfer" data="mcd-found-${curl_response_code} XML mcdbridge-steps"/>
      </condition>
    </extension>

    <extension name="mcd-not-a-number">
      <condition>
        <action application="hangup" data="INVALID_NUMBER_FORMAT"/>
      </condition>
    </extension>
  </context>

  <!-- A context of its own, so that no caller can dial a step. -->
  <context name="mcdbridge-steps">
    <!-- Take one of 2 lines. The fields go in the URL, since mod_curl decodes a body before it sends it. -->
    <extension name="mcd-limit">
      <condition field="destination_number" expression="^mcd-found-200$">
        <action application="set" data="TARGET=${curl_response_data}"/>
        <action application="set" data="holder=call=${url_encode(${uuid})}&amp;switch=${url_encode(${switchname()})}"/>
        <action application="curl" data="${mcd}/mcdacquire?key=lines:${did}&amp;value=2&amp;${holder} post"/>
        <action application="transfer" data="mcd-line-${curl_response_code} XML mcdbridge-steps"/>
      </condition>
    </extension>

    <extension name="mcd-busy">
      <condition field="destination_number" expression="^mcd-line-429$">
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
      <condition field="destination_number" expression="^mcd-found-404$">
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
