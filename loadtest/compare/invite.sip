INVITE sip:participating@a.example SIP/2.0
Via: SIP/2.0/UDP 192.0.2.10:5060;branch=z9hG4bK3f8a61c07d2e4b95
Via: SIP/2.0/UDP 192.0.2.77:41822;branch=z9hG4bK90b1e4d7a6c35f28;received=192.0.2.77
Max-Forwards: 69
Record-Route: <sip:scscf.ims.example;lr>
From: "Alice" <sip:alice@a.example>;tag=c41d09e7
To: <sip:participating@a.example>
Call-ID: 6b0e2f41-93ac-47d5-8e1b-f05a7c3d2986
CSeq: 1 INVITE
Contact: <sip:alice@192.0.2.77:41822>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
Accept-Contact: *;+g.3gpp.mcptt;require;explicit
Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit
P-Asserted-Identity: <sip:alice@a.example>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
Allow: INVITE, ACK, CANCEL, BYE, MESSAGE, OPTIONS, NOTIFY, UPDATE, REFER
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
P-Charging-Vector: icid-value=8e2d5c7a41f09b36;orig-ioi=ims.example
Resource-Priority: mcpttp.4
User-Agent: Example handset 2.4
Supported: timer
Session-Expires: 1800;refresher=uac
Content-Type: multipart/mixed;boundary=part

--part
Content-Type: application/sdp

v=0
o=- 3917 3917 IN IP4 192.0.2.77
s=-
c=IN IP4 192.0.2.77
t=0 0
m=audio 40000 RTP/AVP 99
i=speech
a=rtpmap:99 AMR-WB/16000/1
a=fmtp:99 mode-change-capability=2;max-red=0
a=ptime:20
m=application 40002 udp MCPTT
a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request

--part
Content-Type: application/vnd.3gpp.mcptt-info+xml

<?xml version="1.0" encoding="UTF-8"?>
<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">
  <mcptt-Params>
    <session-type>prearranged</session-type>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:fire@a.example</mcpttURI></mcptt-request-uri>
    <mcptt-client-id type="Normal"><mcpttString>urn:uuid:7d4c1f0e-52b3-4a8e-9c61-0b2f5e7a9d13</mcpttString></mcptt-client-id>
  </mcptt-Params>
</mcpttinfo>
--part--
