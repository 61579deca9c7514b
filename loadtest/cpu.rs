//! CPU time, and the cores that it is spent on.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

/// The CPU time of this process.
pub fn own() -> Duration {
    read(libc::CLOCK_PROCESS_CPUTIME_ID)
}

pub fn of_thread() -> Duration {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

fn read(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live value.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The CPU time of every thread of a process and of its children, where the scheduler shows it in nanoseconds.
pub fn of_family(parent: u32) -> Option<Duration> {
    let processes = fs::read_dir("/proc").ok()?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let children = processes.filter(|&process| parent_of(process) == Some(parent));
    Some(of_process(parent)? + children.filter_map(of_process).sum())
}

fn parent_of(process: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    // The name before the parenthesis may hold spaces.
    status.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()
}

fn of_process(process: u32) -> Option<Duration> {
    let of_thread = |folder: &Path| fs::read_to_string(folder.join("schedstat")).ok()?.split(' ').next()?.parse().ok();
    let threads = fs::read_dir(format!("/proc/{process}/task")).ok()?.flatten();
    threads.filter_map(|thread| of_thread(&thread.path())).map(Duration::from_nanos).reduce(|sum, time| sum + time)
}

/// The cores that this process may use.
#[cfg(target_os = "linux")]
pub fn cores() -> io::Result<Vec<usize>> {
    // SAFETY: all zeroes are an empty set, its true size is given, and no index is outside it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        match libc::sched_getaffinity(0, size_of_val(&set), &mut set) {
            0 => Ok((0..8 * size_of_val(&set)).filter(|&core| libc::CPU_ISSET(core, &set)).collect()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Keeps the calling thread, and all that it starts, on one of [`cores`]. It is safe between `fork` and `exec`.
#[cfg(target_os = "linux")]
pub fn pin(core: usize) -> io::Result<()> {
    // SAFETY: all zeroes are an empty set, and its true size is given.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(core, &mut set);
        match libc::sched_setaffinity(0, size_of_val(&set), &set) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn cores() -> io::Result<Vec<usize>> {
    Err(io::Error::other("pinning a process to a core needs Linux"))
}

#[cfg(not(target_os = "linux"))]
pub fn pin(_: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
