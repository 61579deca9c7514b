//! The memory of each parser grows no faster than its input. benches/growth.rs times the same inputs.

mod inputs;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use bytes::Bytes;

thread_local! {
    /// Allocations, and their bytes.
    static ALLOCATED: Cell<[usize; 2]> = const { Cell::new([0; 2]) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let [count, bytes] = ALLOCATED.get();
        ALLOCATED.set([count + 1, bytes + layout.size()]);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn ten_times_the_input_takes_some_ten_times_the_memory() {
    // A buffer that doubles may have twice the room that it needs, and a small one may not be on the heap at all.
    // Quadratic growth would give a hundred times.
    const FACTOR: usize = 20;
    const INLINE: [usize; 2] = [1, 128];
    for input in inputs::INPUTS {
        let [usual, tenfold] = [input.usual, 10 * input.usual].map(|count| {
            let bytes = Bytes::from((input.make)(count));
            ALLOCATED.take();
            assert_eq!((input.read)(&bytes), count, "{}", input.name);
            ALLOCATED.take()
        });
        println!("{}: {usual:?}, then {tenfold:?}", input.name);
        let is_linear = (0..2).all(|at| tenfold[at] <= FACTOR * (usual[at] + INLINE[at]));
        assert!(is_linear, "{} takes {usual:?} allocations and bytes, then {tenfold:?}", input.name);
    }
}
