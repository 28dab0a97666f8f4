//! Settings of the C library's allocator.

/// glibc gives threads up to eight heaps a core, and each keeps what it has freed. Stages run one after another on threads
/// of their own, so their peaks would add up. Call this before any thread starts.
pub fn keep_one_heap_for_each_core() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as i32);
        #[allow(unsafe_code, reason = "it takes two numbers, and saves a quarter of a large scan's memory")]
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, cores)
        };
    }
}
