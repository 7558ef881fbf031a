//! Executable memory, which is never writable at the same time.

use std::ptr::null_mut;

#[derive(Debug, Default)]
pub struct Pages {
    start: *mut libc::c_void,
    len: usize,
}

// SAFETY: the pages are owned, and never change once they are made.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    /// None where the system refuses, as SELinux and systemd's `MemoryDenyWriteExecute` do.
    pub fn new(code: &[u8]) -> Option<Self> {
        use libc::{MAP_ANONYMOUS, MAP_FAILED, MAP_PRIVATE, PROT_EXEC, PROT_READ, PROT_WRITE};
        let (len, flags) = (code.len(), MAP_PRIVATE | MAP_ANONYMOUS);
        // SAFETY: the mapping is fresh, and as long as the code.
        unsafe {
            let start = libc::mmap(null_mut(), len, PROT_READ | PROT_WRITE, flags, -1, 0);
            let pages = (start != MAP_FAILED).then(|| Self { start, len })?;
            start.cast::<u8>().copy_from_nonoverlapping(code.as_ptr(), len);
            (libc::mprotect(start, len, PROT_READ | PROT_EXEC) == 0).then_some(pages)
        }
    }

    pub fn at(&self, offset: usize) -> *const u8 {
        assert!(offset < self.len);
        self.start.cast::<u8>().wrapping_add(offset)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.len > 0 {
            // SAFETY: the mapping is ours, and code in it runs only while `self` is borrowed.
            unsafe { libc::munmap(self.start, self.len) };
        }
    }
}
