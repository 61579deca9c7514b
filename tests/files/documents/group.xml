<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:rail@a.example">
    <display-name>Rail</display-name>
    <list>
      <entry uri="sip:alice@a.example">
        <gi:on-network-required/>
        <gi:user-priority>9</gi:user-priority>
      </entry>
      <entry uri="sip:bob@a.example">
        <gi:on-network-affiliation-to-group-required/>
      </entry>
      <entry uri="sip:dave@a.example">
        <gi:on-network-recvonly/>
      </entry>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <join-handling>true</join-handling>
          <gi:allow-MCPTT-emergency-call>true</gi:allow-MCPTT-emergency-call>
          <gi:allow-imminent-peril-call>false</gi:allow-imminent-peril-call>
          <gi:allow-MCPTT-emergency-alert>true</gi:allow-MCPTT-emergency-alert>
        </cp:actions>
      </cp:rule>
      <cp:rule id="leader">
        <cp:conditions><cp:identity><cp:one id="sip:alice@a.example"/></cp:identity></cp:conditions>
        <cp:actions><gi:on-network-allow-conference-state>true</gi:on-network-allow-conference-state></cp:actions>
      </cp:rule>
      <cp:rule id="talkers">
        <cp:conditions>
          <cp:identity><cp:many domain="a.example"><cp:except id="sip:dave@a.example"/></cp:many></cp:identity>
        </cp:conditions>
        <cp:actions><allow-initiate-conference>true</allow-initiate-conference></cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services>
      <oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
        <oxe:group-media><gi:mcptt-speech/></oxe:group-media>
      </oxe:service>
    </oxe:supported-services>
    <gi:on-network-invite-members>true</gi:on-network-invite-members>
    <gi:on-network-max-participant-count>40</gi:on-network-max-participant-count>
    <gi:preferred-voice-encodings><gi:encoding name="EVS"/></gi:preferred-voice-encodings>
    <gi:on-network-hang-timer>PT7.5S</gi:on-network-hang-timer>
    <gi:off-network-hang-timer>PT1S</gi:off-network-hang-timer>
    <gi:on-network-maximum-duration>PT2H</gi:on-network-maximum-duration>
    <gi:on-network-minimum-number-to-start>2</gi:on-network-minimum-number-to-start>
    <gi:on-network-minimum-number-of-affiliated-members>3</gi:on-network-minimum-number-of-affiliated-members>
    <gi:on-network-timeout-for-acknowledgement-of-required-members>PT3S</gi:on-network-timeout-for-acknowledgement-of-required-members>
    <gi:on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members>abandon</gi:on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members>
    <gi:mcptt-on-network-audio-cut-in>true</gi:mcptt-on-network-audio-cut-in>
  </list-service>
</group>
