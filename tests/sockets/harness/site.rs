//! Settings, a directory and a store in a folder, for a server that reloads and restarts.

use std::path::PathBuf;

use mcpttd::{Config, Server};
use tempfile::TempDir;

use super::{Api, WITH_TOKEN, directory, settings};

pub struct Site(TempDir);

impl Site {
    pub fn new(listeners: &[&str], more: &str) -> Self {
        let site = Self(TempDir::new().unwrap());
        std::fs::write(site.path("mcpttd.toml"), settings("a.example", listeners, &format!("{WITH_TOKEN}{more}")))
            .unwrap();
        std::fs::write(site.path("directory.toml"), directory("a.example")).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn start(&self) -> (Server, Api) {
        let server = Server::start(Config::load(self.path("mcpttd.toml")).unwrap()).unwrap();
        let api = Api::at(server.http_address());
        (server, api)
    }

    #[track_caller]
    pub fn edit(&self, name: &str, old: &str, new: &str) {
        let text = std::fs::read_to_string(self.path(name)).unwrap();
        assert!(text.contains(old), "{text}");
        std::fs::write(self.path(name), text.replace(old, new)).unwrap();
    }
}
