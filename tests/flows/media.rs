//! Offers and answers.

use crate::harness::*;

fn streams(message: &Message) -> Vec<String> {
    let text = message.part(SDP).unwrap();
    let lines = text.lines().filter(|line| !["v=", "o=", "s=", "t="].iter().any(|start| line.starts_with(start)));
    lines.map(|line| line.split(";mc_floor_ssrc=").next().unwrap().split(";mc_ssrc=").next().unwrap().into()).collect()
}

fn version(message: &Message) -> u32 {
    message.part(SDP).unwrap().split(' ').nth(2).unwrap().parse().unwrap()
}

#[test]
fn descriptions_have_our_address_one_codec_and_the_floor_parameters_of_clause_14() {
    let mut net = Net::with(
        1,
        "media.address = '127.0.0.9'\nmedia.ports = '30001-30005'",
        &call_directory(r#"priorities = { "sip:alice@HOME" = 4, "sip:bob@HOME" = 7 }"#),
        0,
    );
    let [alice, bob] = net.clients(["alice", "bob"]);
    let offer =
        description(";mc_priority=9;mc_granted;mc_implicit_request;mc_floor_ssrc=1") + "m=video 5000 RTP/AVP 31\r\n";
    let response = net.ask(alice, call(&[]).part(SDP, &offer));
    let speech = [
        "c=IN IP4 127.0.0.9",
        "m=audio 30002 RTP/AVP 97",
        "i=speech",
        "a=rtpmap:97 AMR-WB/16000",
        "a=fmtp:97 octet-align=1",
        "a=ptime:20",
        "m=application 30004 udp MCPTT",
    ];
    assert_eq!(
        streams(&response),
        [
            &speech[..],
            &["a=fmtp:MCPTT mc_queueing;mc_priority=4;mc_granted;mc_implicit_request", "m=video 0 RTP/AVP 31"]
        ]
        .concat()
    );
    let invite = net.take_one(bob);
    assert_eq!(streams(&invite), [&speech[..], &["a=fmtp:MCPTT mc_queueing;mc_priority=7"]].concat());
    assert!(
        invite.part(SDP).unwrap().contains("mc_floor_ssrc=") && response.part(SDP).unwrap().contains("mc_floor_ssrc=")
    );

    let versions =
        [2, 3].map(|sequence| version(&net.ask(alice, reinvite(&response, sequence, &[]).part(SDP, &offer))));
    assert_eq!((version(&response), versions), (1, [2, 2]));
    net.finish();
}

#[test]
fn offers_are_read_as_clients_write_them() {
    let plain = description("");
    for offer in [
        plain.replace("udp MCPTT", "UDP MCPTT"),
        plain.replace("a=fmtp:MCPTT mc_queueing", "a=fmtp:MCPTT mc_queing;mc_priority=high;novelty"),
        plain.replace("a=fmtp:MCPTT ", "a=fmtp:"),
        plain.split("m=application").next().unwrap().into(),
        plain.replace("97", "104").replace("AMR-WB/16000", "amr-wb/16000/1").replace("\r\n", "\n"),
    ] {
        let mut net = Net::for_calls("");
        let ([alice], [bob]) = (net.clients(["alice"]), net.manual(["bob"]));
        let sent = net.send(alice, call(&[]).part(SDP, &offer));
        net.settle();
        let invite = net.take_one(bob);
        net.reply(bob, &invite, Sip::status(200).part(INFO, "<mcpttinfo/>").part(SDP, plain.replace("97", "110")));
        let response = net.outcome(&sent);
        assert_eq!((response.code(), net.metric("mcptt_call_participants")), (200, 2.0));
        for ours in [&response, &invite] {
            assert_eq!(ours.part(SDP).unwrap().matches("\nm=").count(), offer.matches("\nm=").count(), "{offer}");
        }
        net.finish();
    }
}

#[test]
fn a_group_may_have_its_own_codec_and_a_leg_must_have_that_of_the_call() {
    in_each_layout(r#"codec = "EVS""#, ["alice", "bob", "carol"], |net, [alice, bob, carol]| {
        let evs = description("").replace("AMR-WB", "EVS");
        net.station(bob).rings = true;
        assert_eq!(net.ask(alice, call(&[]).part(SDP, &evs)).code(), 200);
        let invite = net.take_one(bob);
        assert!(invite.part(SDP).unwrap().contains("EVS/16000"));
        net.reply(bob, &invite, Sip::status(200).part(SDP, &evs));
        assert_eq!(net.methods(carol), ["INVITE", "BYE"]);
        assert_eq!(net.ask(carol, call(&[])).code(), 488);
    });
}
