//! The choice of SIMD instructions, made at run time.

/// Slices given to a vector kernel have a length that is a multiple of this.
pub const LANES: usize = 16;

/// Adding this rounds a number below 2^51 to an integer, left in the low bits of the sum. AVX2
/// has no instruction that converts a vector to 64-bit integers.
pub(crate) const ROUNDER: f64 = (3u64 << 51) as f64;

/// Rounds a length up to what the vector kernels accept.
pub const fn padded(len: usize) -> usize {
    len.next_multiple_of(LANES)
}

/// An instruction set that this processor is known to have.
#[derive(Clone, Copy, Debug)]
pub enum Level {
    /// AVX2 with fused multiply-add.
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    /// Plain Rust, vectorised by the compiler for the target's baseline.
    Portable,
}

impl Level {
    /// Every level that runs here, the fastest first.
    pub fn available() -> impl Iterator<Item = Level> {
        #[cfg(target_arch = "x86_64")]
        let vector = fearless_simd::Level::new().as_avx2().map(Level::Avx2);
        #[cfg(not(target_arch = "x86_64"))]
        let vector = None;
        vector.into_iter().chain([Level::Portable])
    }

    /// The fastest level, unless the environment has `MOTES_SIMD=portable`.
    pub fn active() -> Level {
        static ACTIVE: std::sync::LazyLock<Level> = std::sync::LazyLock::new(|| {
            let portable = std::env::var_os("MOTES_SIMD").is_some_and(|name| name == "portable");
            Level::available().find(|_| !portable).unwrap_or(Level::Portable)
        });
        *ACTIVE
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Level::Avx2(_) => "avx2",
            Level::Portable => "portable",
        }
    }
}

/// Compiles `$body` once per level, with `$simd` bound to that level's token, and runs one.
///
/// What the body calls must be `#[inline(always)]` to be compiled for the level.
#[macro_export]
macro_rules! dispatch {
    ($level:expr, $simd:pat => $body:expr) => {
        match $level {
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Level::Avx2(token) => fearless_simd::Simd::vectorize(
                token,
                #[inline(always)]
                || {
                    let $simd = token;
                    $body
                },
            ),
            $crate::simd::Level::Portable => {
                let $simd = fearless_simd::Fallback::new();
                $body
            }
        }
    };
}
