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

/// Proof that the processor has this architecture's vectors, with fused multiply-add.
#[cfg(target_arch = "x86_64")]
pub type Token = fearless_simd::Avx2;
/// Proof that the processor has this architecture's vectors, with fused multiply-add.
#[cfg(target_arch = "aarch64")]
pub type Token = fearless_simd::Neon;
/// This architecture has no vector level, so [`Level::available`] never offers one.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub type Token = fearless_simd::Fallback;

/// An instruction set that this processor is known to have.
#[derive(Clone, Copy, Debug)]
pub enum Level {
    /// AVX2 on x86-64, NEON on 64-bit ARM.
    Vector(Token),
    /// Plain Rust, vectorised by the compiler for the target's baseline.
    Portable,
}

impl Level {
    /// Every level that runs here, the fastest first.
    pub fn available() -> impl Iterator<Item = Level> {
        #[cfg(target_arch = "x86_64")]
        let token = fearless_simd::Level::new().as_avx2();
        #[cfg(target_arch = "aarch64")]
        let token = fearless_simd::Level::new().as_neon();
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let token = None;
        token.map(Level::Vector).into_iter().chain([Level::Portable])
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
            Level::Vector(_) if cfg!(target_arch = "x86_64") => "avx2",
            Level::Vector(_) => "neon",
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
            $crate::simd::Level::Vector(token) => fearless_simd::Simd::vectorize(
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
