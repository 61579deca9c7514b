//! Two shards against one. Both cores are the server's, so it runs in this process, and so does its far end.
//!
//! Each notice is answered on the shard that sent it, and every answer then comes in at the first shard, as those of
//! one core address do. Only the regroup requests pass through a socket.

use std::num::NonZeroU8;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use mcpttd::unstable::body::regroup::{Action, RegroupBody};
use mcpttd::unstable::sip::{Reply, Status, Transport};
use memchr::memmem::Finder;

use super::median;
use crate::agent::Agent;
use crate::population::{PRECONFIGURED, Population, group, identity};
use crate::server::{Addresses, Server, Setup};
use crate::work::registration::register;
use crate::work::regroup::from_dispatcher;
use crate::work::{Listener, Received, failure};
use crate::{cpu, link, print};

const POPULATION: Population = Population { groups: 32, group_size: 1000 };
/// The fan-outs that are asked for ahead of those that are done.
const AHEAD: u64 = 8;
const FAN_OUTS: u64 = 20 * POPULATION.groups as u64;
const PATIENCE: Duration = Duration::from_secs(60);

struct Rig {
    _server: mcpttd::Server,
    _folder: tempfile::TempDir,
    agent: Agent,
    notices: Arc<AtomicU64>,
    asked: u64,
    answers: Answers,
}

#[derive(Default)]
struct Answers(u64, Option<String>);

impl Listener for Answers {
    fn on_request(&mut self, _: &Received, _: Instant) -> Reply {
        Reply::new(Status::OK)
    }

    fn on_outcome(&mut self, _: u32, response: Option<Received>, _: Instant) {
        (self.0, self.1) = (self.0 + 1, self.1.take().or(failure(response.as_ref())));
    }
}

/// Two servers of one shard, side by side, show the most that the machine's second core can add.
pub fn rate_ratio(runs: usize) -> Result<f64> {
    let ([mut one, mut other, mut two], mut rates) = ([Rig::new(1)?, Rig::new(1)?, Rig::new(2)?], Vec::new());
    for _ in 0..=runs {
        rates.push([rate(&mut [&mut one])?, rate(&mut [&mut two])?, rate(&mut [&mut one, &mut other])?]);
    }
    print("                        notices a second   busy cores   CPU, µs/notice")?;
    let mut medians = Vec::new();
    for (kind, name) in ["one shard", "two shards", "two separate servers"].into_iter().enumerate() {
        let [rate, cores] = [0, 1].map(|figure| median(rates[1..].iter().map(|run| run[kind][figure])));
        print(format_args!("{name:<24}{rate:>16.0}{cores:>13.2}{:>17.2}", 1e6 * cores / rate))?;
        medians.push(rate);
    }
    Ok(medians[1] / medians[0])
}

/// Notices a second, and the cores that this takes. Beside one shard, the store and the generator have a core to spare.
fn rate(rigs: &mut [&mut Rig]) -> Result<[f64; 2]> {
    let (start, cpu_before, wait) = (Instant::now(), cpu::own(), Duration::from_millis(2) / rigs.len() as u32);
    rigs.iter_mut().for_each(|rig| rig.begin());
    while rigs.iter_mut().try_fold(false, |is_busy, rig| rig.advance(wait).map(|has_more| is_busy || has_more))? {
        ensure!(start.elapsed() < PATIENCE, "some notices never came");
    }
    let notices = rigs.len() as u64 * FAN_OUTS * u64::from(POPULATION.group_size);
    Ok([notices as f64, (cpu::own() - cpu_before).as_secs_f64()].map(|total| total / start.elapsed().as_secs_f64()))
}

/// The 200 to a notice repeats its fields from Via to CSeq.
fn answer(request: &[u8], out: &mut Vec<u8>) -> Option<()> {
    static LAST: LazyLock<Finder> = LazyLock::new(|| Finder::new("MESSAGE\r\n"));
    let fields = &request[memchr::memchr(b'\n', request)?..LAST.find(request)? + LAST.needle().len()];
    [b"SIP/2.0 200 OK\r", fields, b"Content-Length: 0\r\n\r\n"].iter().for_each(|piece| out.extend_from_slice(piece));
    Some(())
}

impl Rig {
    fn new(shards: u8) -> Result<Self> {
        let (folder, any, notices) = (tempfile::tempdir()?, ([127, 0, 0, 1], 0).into(), Arc::<AtomicU64>::default());
        let path =
            Setup::of(POPULATION, NonZeroU8::new(shards)).write(folder.path(), Addresses { sip: any, http: any })?;
        // This far end has no buffer to overflow, and the default window would leave each shard one batch in flight.
        std::fs::write(&path, std::fs::read_to_string(&path)?.replace("[sip]\n", "[sip]\nwindow = 1024\n"))?;
        let counted = notices.clone();
        let far_end = move |requests: &mut dyn Iterator<Item = &[u8]>, out: &mut Vec<u8>, ends: &mut Vec<usize>| {
            ends.extend(requests.filter_map(|request| answer(request, out).map(|()| out.len())));
            counted.fetch_add(ends.len() as u64, Relaxed);
        };
        let server = mcpttd::Server::start(mcpttd::unstable::with_far_end(mcpttd::Config::load(path)?, far_end))?;
        let sip = server.sip_addresses()[0];
        let mut agent = Agent::new(link::open(Transport::Udp, sip)?, sip);
        register(&mut agent, POPULATION.users(), 3600)?;
        Server::attach(&[Addresses { sip, http: server.http_address() }])?.await_affiliations(POPULATION.users())?;
        Ok(Self { _server: server, _folder: folder, agent, notices, asked: 0, answers: Answers::default() })
    }

    fn begin(&mut self) {
        (self.asked, self.answers) = Default::default();
        self.notices.store(0, Relaxed);
    }

    /// Regroups each group in turn, then removes each regroup, and so on. Returns whether there is more to do.
    fn advance(&mut self, wait: Duration) -> Result<bool> {
        let groups = u64::from(POPULATION.groups);
        let done = self.answers.0.min(self.notices.load(Relaxed) / u64::from(POPULATION.group_size));
        for asked in self.asked..FAN_OUTS.min(done + AHEAD) {
            let (number, is_creation) = ((asked % groups) as u32, (asked / groups).is_multiple_of(2));
            let body = RegroupBody {
                action: if is_creation { Action::Create } else { Action::Remove },
                id: identity(&format!("regroup-{number}")),
                preconfigured: Some(identity(PRECONFIGURED)),
                groups: is_creation.then(|| group(number)).into_iter().collect(),
                users: Arc::default(),
                extensions: Arc::default(),
            };
            self.agent.send(&from_dispatcher(&body), 0, Instant::now());
            self.asked += 1;
        }
        self.agent.turn(&mut self.answers, Instant::now() + wait)?;
        self.answers.1.take().map_or(Ok(done < FAN_OUTS), |cause| bail!("a regroup got {cause}"))
    }
}
