//! Guards the hot paths by what they allocate, which is the same on every machine. Each bound is a little above the
//! present figure, which `cargo test --test allocations -- --nocapture` prints.

#[path = "../benches/common/rig.rs"]
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod rig;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use mcpttd::unstable::sip::Message;
use rig::{FIRE, Rig};

thread_local! {
    /// The allocations that this thread has made, and the bytes that it holds.
    static COUNTS: Cell<(u64, i64)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNTS.set((COUNTS.get().0 + 1, COUNTS.get().1 + layout.size() as i64));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        COUNTS.set((COUNTS.get().0, COUNTS.get().1 - layout.size() as i64));
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn allocations() -> u64 {
    COUNTS.get().0
}

#[track_caller]
fn assert_at_most(what: &str, figure: f64, bound: f64) {
    println!("{what}: {figure:.2}");
    assert!(figure <= bound, "{what}: {figure:.2}, which is over {bound}");
}

/// What the server allocates for each further user that `work` reaches, once it is warm.
fn for_each_user(work: impl Fn(&mut Rig), requests: usize) -> f64 {
    let [few, many] = [500, 1000].map(|users| {
        let mut rig = Rig::new(users);
        work(&mut rig);
        (rig.meter, rig.tally) = (allocations, Default::default());
        work(&mut rig);
        assert!(rig.tally.requests >= requests * (users - 1));
        rig.tally.metered
    });
    (many - few) as f64 / 500.0
}

#[test]
fn a_notice_and_its_answer() {
    let regroup = |rig: &mut Rig| {
        [("create", FIRE), ("remove", "")].iter().for_each(|(action, list)| rig.regroup("dispatcher", action, list))
    };
    assert_at_most("allocations for a notice", for_each_user(regroup, 2) / 2.0, 2.3);
}

#[test]
fn a_leg_of_a_call_from_its_invite_to_its_bye() {
    assert_at_most("allocations for a leg", for_each_user(Rig::call, 3), 25.0);
}

#[test]
fn parsing_an_invite() {
    let invite = rig::invite();
    let before = (invite.clone(), allocations()).1;
    assert_eq!(Message::parse(invite).unwrap().sequence(), 1);
    assert_at_most("allocations for parsing", (allocations() - before) as f64, 1.0);
}

#[test]
fn a_registered_and_affiliated_user() {
    // Both are seven eighths of a power of two, so the tables are equally full.
    let [few, many] = [870, 1740].map(|users| {
        let before = COUNTS.get().1;
        let mut rig = Rig::new(users);
        rig.forget_store();
        COUNTS.get().1 - before
    });
    assert_at_most("bytes for a user", (many - few) as f64 / 870.0, 2000.0);
}
