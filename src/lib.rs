//! An MCPTT server (3GPP TS 24.379) built for fan-out.
//!
//! ```no_run
//! let server = mcpttd::Server::start(mcpttd::Config::load("mcpttd.toml")?)?;
//! println!("SIP is served on {:?}", server.sip_addresses());
//! drop(server);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![deny(unsafe_code)]

mod admin;
mod body;
mod cli;
mod config;
mod directory;
mod engine;
mod identity;
mod lanes;
mod lapsing;
mod mcptt;
mod media;
mod partition;
mod sharing;
mod sip;
mod source;
mod store;
mod table;
mod time;
mod transport;
mod wheel;

pub use config::{Config, ConfigError};
pub use engine::{Server, StartError};

/// The insides, for this package's own programs, tests and benchmarks. Anything here may change in any release.
#[doc(hidden)]
pub mod unstable {
    pub mod body {
        pub use crate::body::*;
    }
    pub mod cli {
        pub use crate::cli::*;
    }
    pub mod directory {
        pub use crate::directory::*;
    }
    pub mod media {
        pub use crate::media::*;
    }
    pub mod sip {
        pub use crate::sip::*;
    }
    pub mod store {
        pub use crate::store::*;
    }
    pub use crate::engine::{Fault, Leftovers, SimulatedStore, Simulation};
    pub use crate::identity::Identity;
    pub use crate::source::Source;
    pub use crate::time::Time;

    /// Has the server's requests answered inside the process, by a function that writes each answer and notes its end.
    pub fn with_far_end(
        mut config: crate::Config,
        answer: impl Fn(&mut dyn Iterator<Item = &[u8]>, &mut Vec<u8>, &mut Vec<usize>) + Send + Sync + 'static,
    ) -> crate::Config {
        config.far_end = Some(crate::engine::FarEnd(std::sync::Arc::new(answer)));
        config
    }

    /// Settings, and each directory file as a name and a text.
    pub fn config(settings: &str, directory: &[(&str, &str)]) -> Result<crate::Config, crate::ConfigError> {
        crate::Config::from_texts(("mcpttd.toml", settings), directory)
    }
}
