<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                    XUI-URI="sip:erin@a.example" user-profile-index="1">
  <Status>true</Status>
  <Common index="1">
    <MCPTTUserID><uri-entry>sip:erin@a.example</uri-entry></MCPTTUserID>
    <PrivateCall>
      <PrivateCallList><PrivateCallURI><uri-entry>sip:bob@a.example</uri-entry></PrivateCallURI></PrivateCallList>
    </PrivateCall>
    <MCPTT-group-call><MaxSimultaneousCallsN6>4</MaxSimultaneousCallsN6></MCPTT-group-call>
    <ParticipantType>driver</ParticipantType>
    <MissionCriticalOrganization>Bahn Süd</MissionCriticalOrganization>
  </Common>
  <OnNetwork index="1">
    <MCPTTGroupInfo><entry index="1"><uri-entry>sip:fire@a.example</uri-entry></entry></MCPTTGroupInfo>
    <MaxAffiliationsN2>20</MaxAffiliationsN2>
    <ImplicitAffiliations><entry index="1"><uri-entry>sip:fire@a.example</uri-entry></entry></ImplicitAffiliations>
    <anyExt>
      <user-max-simultaneous-authorizations>2</user-max-simultaneous-authorizations>
      <IncomingPrivateCallList>
        <PrivateCallURI><uri-entry>sip:carol@a.example</uri-entry></PrivateCallURI>
      </IncomingPrivateCallList>
      <FunctionalAliasList>
        <entry index="1">
          <uri-entry>sip:driver@a.example</uri-entry>
          <anyExt>
            <ListOfAllowedFAsToCall><entry><uri-entry>sip:signaller@a.example</uri-entry></entry></ListOfAllowedFAsToCall>
            <ListOfAllowedFAsToBeCalledFrom>
              <entry><uri-entry>sip:guard@a.example</uri-entry></entry>
            </ListOfAllowedFAsToBeCalledFrom>
          </anyExt>
        </entry>
      </FunctionalAliasList>
      <call-forwarding-on>true</call-forwarding-on>
      <call-forwarding-condition>no-answer</call-forwarding-condition>
      <call-forwarding-target>sip:guard@b.example</call-forwarding-target>
      <forward-to-functional-alias>true</forward-to-functional-alias>
      <call-forwarding-no-answer-timeout>PT12S</call-forwarding-no-answer-timeout>
    </anyExt>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="all">
      <cp:actions>
        <allow-private-call>true</allow-private-call>
        <allow-regroup>false</allow-regroup>
        <anyExt><allow-call-forwarding>true</allow-call-forwarding></anyExt>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcptt-user-profile>
