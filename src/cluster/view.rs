//! This node's view of the cluster: who is in it, how far away, and the tree that follows.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use super::acks::Member;
use super::message::PeerStatus;
use super::{Cluster, Peer};
use crate::clock::{self, Moment};
use crate::consistency::tree::{Seat, Tree};

/// This many of the nearest peers are told what this node holds.
const NEIGHBOURS: usize = 16;
const ORIGIN_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const FARTHEST: u8 = u8::MAX;

#[derive(Default)]
pub(super) struct View {
    /// By their seats in the tree. This node's is `None`.
    seats: Vec<Option<Arc<Peer>>>,
    own_seat: usize,
    pub own_id: u64,
    tree: Tree,
    zones: usize,
}

impl View {
    pub fn nodes(&self) -> u32 {
        self.seats.len().max(1) as u32
    }

    pub fn peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.seats.iter().flatten()
    }

    /// The peer to ask for `object`, and the rank of that request. Holders are asked at rank 1,
    /// and every upstream may ask them, so these start at 2.
    pub fn upstream(&self, object: u64) -> Option<(&Arc<Peer>, u8)> {
        let upstream = self.tree.upstream(self.own_seat, object, |seat| {
            self.seats[seat].as_ref().is_some_and(|peer| peer.is_up())
        })?;
        Some((self.seats[upstream.node].as_ref()?, upstream.depth.saturating_add(2)))
    }
}

/// Steps that double, from 4 ms, so that jitter does not reshape the tree.
fn coarse(round_trip: Duration) -> u8 {
    (round_trip.as_millis() / 4).checked_ilog2().map_or(0, |step| step as u8 + 1)
}

impl Cluster {
    pub(super) fn update_view(
        self: &Arc<Self>,
        members: &BTreeMap<String, Member>,
        own_key: &str,
        now: Moment,
    ) {
        let (old, settings) = (self.view.load(), &self.settings);
        let known: HashMap<u64, &Arc<Peer>> = old.peers().map(|peer| (peer.id, peer)).collect();
        // Of two processes with one name, the later one is the node.
        let mut live: Vec<_> = members
            .iter()
            .filter(|(_, member)| member.lease_ends() > now && !member.address.is_empty())
            .collect();
        live.sort_by_key(|(_, member)| member.created);
        let mut nodes = BTreeMap::new();
        nodes.extend(
            live.into_iter().map(|(key, member)| (member.node.as_str(), Some((key, member)))),
        );
        nodes.insert(&settings.node, None);

        let peer = |(key, member): (&String, &Member)| {
            let id = xxh3_64(key.as_bytes());
            known.get(&id).map_or_else(
                || Peer::new(self, id, &member.node, &member.zone, &member.address),
                |&peer| peer.clone(),
            )
        };
        let seats: Vec<_> = nodes.values().map(|node| node.map(peer)).collect();
        let zone_of = |seat: &Option<Arc<Peer>>| {
            seat.as_ref().map_or(&settings.zone, |peer| &peer.zone).clone()
        };
        let zones = Vec::from_iter(seats.iter().map(zone_of).collect::<BTreeSet<_>>());
        let numbered: Vec<_> = nodes
            .keys()
            .zip(&seats)
            .map(|(name, seat)| Seat {
                id: xxh3_64(name.as_bytes()),
                zone: zones.partition_point(|zone| *zone < zone_of(seat)),
            })
            .collect();

        // Every node goes by the distances of each zone's first node, so all build one tree.
        let representative = |zone| {
            let seats = seats.iter().zip(&numbered).filter(|(_, numbered)| numbered.zone == zone);
            seats.map(|(seat, _)| seat).find_map(|seat| {
                seat.as_ref()
                    .map_or_else(|| Some(self.status()), |peer| peer.is_up().then(|| peer.status()))
            })
        };
        let rows: Vec<_> = (0..zones.len()).map(representative).collect();
        let to_zone = |from: usize, to: usize| {
            Some(rows[from].as_ref()?.to_zones.iter().find(|(zone, _)| *zone == zones[to])?.1)
        };
        let to_origin =
            |zone: usize| rows[zone].as_ref().map_or(FARTHEST, |row| row.to_origin).into();
        let tree =
            Tree::new(numbered, to_origin, |from, to| to_zone(from, to).unwrap_or(FARTHEST).into());

        let mut by_distance: Vec<_> =
            seats.iter().flatten().map(|peer| (!peer.is_up(), peer.round_trip(), peer)).collect();
        by_distance.sort_by_key(|&(is_down, round_trip, _)| (is_down, round_trip));
        by_distance
            .iter()
            .enumerate()
            .for_each(|(place, (.., peer))| peer.is_neighbour.store(place < NEIGHBOURS, Relaxed));
        let own_seat = seats.iter().position(Option::is_none).unwrap_or_default();
        self.view.store(Arc::new(View {
            seats,
            own_seat,
            own_id: xxh3_64(own_key.as_bytes()),
            tree,
            zones: zones.len(),
        }));
    }

    /// What this node tells a peer that probes it.
    pub(super) fn status(&self) -> PeerStatus {
        let mut to_zones = BTreeMap::new();
        for peer in
            self.view.load().peers().filter(|peer| peer.is_up() && peer.zone != self.settings.zone)
        {
            let nearest = to_zones.entry(peer.zone.clone()).or_insert(FARTHEST);
            *nearest = coarse(peer.round_trip()).min(*nearest);
        }
        let free = self.sessions.available_permits() as f32 / self.settings.sessions as f32;
        PeerStatus {
            free,
            to_origin: self.to_origin.load(Relaxed),
            to_zones: to_zones.into_iter().collect(),
        }
    }

    /// The zone nearest to the origin is the tree's root. A connection's set-up measures the
    /// distance without costing the origin a request.
    pub(super) async fn measure_origin(self: Arc<Self>, authority: String) {
        let mut last = Duration::MAX;
        loop {
            if self.view.load().zones > 1 {
                let started = clock::now();
                let connected = timeout(ORIGIN_PROBE_INTERVAL, TcpStream::connect(&authority))
                    .await
                    .is_ok_and(|stream| stream.is_ok());
                let took = if connected { clock::now().since(started) } else { Duration::MAX };
                self.to_origin.store(coarse(took.min(std::mem::replace(&mut last, took))), Relaxed);
            }
            sleep(ORIGIN_PROBE_INTERVAL).await;
        }
    }

    pub fn nodes(&self) -> u32 {
        self.view.load().nodes()
    }

    pub fn peers(&self) -> Vec<Arc<Peer>> {
        self.view.load().peers().cloned().collect()
    }
}
