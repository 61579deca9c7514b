//! The HTTP listener.

use crate::harness::*;

#[test]
fn a_started_server_is_healthy_and_ready() {
    let server = start(&LOOPBACK, "");
    let statuses = ["/healthz", "/readyz", "/metrics", "/", "/other"].map(|path| get(server.http_address(), path).0);
    assert_eq!(statuses, [200, 200, 200, 200, 404]);
    let (_, head, page) = get(server.http_address(), "/metrics");
    assert!(head.contains("text/plain; version=0.0.4"), "{head}");
    assert_eq!(
        page.lines().find(|line| !line.is_empty() && !line.starts_with('#') && !line.starts_with("mcptt_")),
        None
    );
}

/// Over TCP, where no transaction lingers for retransmissions.
#[test]
fn metrics_follow_a_regroup_and_the_gauges_return_to_zero() {
    let server = start(&LOOPBACK, "");
    let [mut dispatcher, mut users @ ..] =
        ["dispatcher", "user0", "user1"].map(|name| Client::new(Tcp, address(&server, Tcp), name).registered());
    await_metric(&server, "mcptt_devices", &[], 3.0);
    await_metric(&server, "mcptt_affiliations", &[], 2.0);
    await_metric(&server, "mcptt_actors", &[r#"kind="user""#], 3.0);

    assert_eq!(users[0].code_of(&create(&["sip:fire@a.example"])), 403);
    await_metric(&server, "mcptt_refusals_total", &[r#"warning="160""#], 1.0);
    regroup_and_remove(&mut dispatcher, &["sip:fire@a.example"], &mut users);
    let notices = [r#"direction="out""#, r#"method="MESSAGE""#, r#"status="request""#];
    await_metric(&server, "mcptt_sip_messages_total", &notices, 4.0);
    await_metric(&server, "mcptt_fan_out_size_sum", &[], 4.0);

    for client in users.iter_mut().chain([&mut dispatcher]) {
        assert_eq!(client.code_of(&register(0)), 200);
    }
    for gauge in [
        "mcptt_actors",
        "mcptt_affiliations",
        "mcptt_devices",
        "mcptt_regroups",
        "mcptt_shard_queue_depth",
        "mcptt_shard_window_depth",
        "mcptt_sip_dialogs",
        "mcptt_sip_transactions",
    ] {
        await_metric(&server, gauge, &[], 0.0);
    }
}
