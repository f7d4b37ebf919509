//! Putting new settings in force.

use super::{ActiveConfig, Cache};

impl Cache {
    /// Drops what the settings in force make useless, now that they have replaced `before`.
    pub fn follow_reload(&self, before: &ActiveConfig) {
        let config = self.shared.node.config.load_full();
        self.shared.store.transit.allow(config.settings.memory, config.largest_copy());
        super::scheduler::Events::post(&*self.inbox, super::scheduler::Event::Reloaded);
        self.fetcher
            .coalescer
            .close(|key| before.route_of(key).generation != config.route_of(key).generation);
        // No reader can get these any more, but they hold memory, and the background would push them.
        for object in self.shared.store.objects() {
            let generation = config.route_of(&object.key).generation;
            if object.copies().iter().any(|copy| copy.meta.generation != generation) {
                self.shared.store.discard(&object, |copy| copy.meta.generation != generation);
            }
        }
    }
}
