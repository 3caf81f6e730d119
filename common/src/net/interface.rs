use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::Family;
use crate::sys::{self, AddressState};
use crate::units::BitRate;

/// One address of one network interface.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Interface {
    /// Such as `eth0`.
    pub name: String,
    /// The address that packets come from.
    pub address: IpAddr,
    pub(super) index: u32,
}

/// Why no interface was chosen.
#[derive(Debug, thiserror::Error)]
pub enum InterfaceError {
    /// The system would not say.
    #[error("cannot list the network interfaces")]
    List(#[from] io::Error),
    /// There is no such name or address.
    #[error("no interface {wanted:?} with an address here; give --interface one of: {choices}")]
    Unknown {
        /// What the user wrote.
        wanted: String,
        /// What there is.
        choices: String,
    },
}

impl Interface {
    /// Every address of every interface.
    fn addresses() -> io::Result<Vec<Self>> {
        let convert = |found: if_addrs::Interface| Self {
            address: found.ip(),
            index: found.index.unwrap_or(0),
            name: found.name,
        };
        Ok(if_addrs::get_if_addrs()?.into_iter().map(convert).collect())
    }

    /// The interface with that name or address, or with `None` all of them. Each appears once for
    /// each family that it has an address in, with a routable and lasting address if it has one.
    pub fn select(wanted: Option<&str>) -> Result<Vec<Self>, InterfaceError> {
        let mut found = Self::addresses()?;
        if let Some(wanted) = wanted {
            found.retain(|it| it.name == wanted || wanted.parse() == Ok(it.address));
            if found.is_empty() {
                return Err(InterfaceError::Unknown {
                    wanted: wanted.into(),
                    choices: Self::choices(),
                });
            }
        }
        let states = sys::address_states();
        Ok(Self::best_addresses(found, |it| {
            states.get(&(it.index, it.address)).copied().unwrap_or_default()
        }))
    }

    /// Keeps one address for each interface and family. Between equals, the system's order decides.
    fn best_addresses(mut all: Vec<Self>, state: impl Fn(&Self) -> AddressState) -> Vec<Self> {
        all.sort_by_key(|it| {
            let AddressState { duplicate, deprecated, temporary, tentative } = state(it);
            let worst_first = [duplicate, it.is_link_local(), deprecated, temporary, tentative];
            (it.index, it.address.is_ipv6(), worst_first)
        });
        let mut seen = HashSet::new();
        all.retain(|it| seen.insert((it.name.clone(), it.address.is_ipv6())));
        all
    }

    /// Whether its address is one that no router forwards (RFC 3927; RFC 4291, 2.5.6).
    fn is_link_local(&self) -> bool {
        match self.address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        }
    }

    /// Of these interfaces, the one that the route to `address` leaves by, or else the only one of
    /// its family. Nothing is sent.
    pub fn towards(address: IpAddr, interfaces: &[Self]) -> Option<&Self> {
        let route = || {
            let socket =
                socket2::Socket::new(Family::of(address).domain(), socket2::Type::DGRAM, None)
                    .ok()?;
            socket.connect(&SocketAddr::new(address, 9).into()).ok()?;
            let local = socket.local_addr().ok()?.as_socket()?.ip();
            Self::addresses().ok()?.into_iter().find(|it| it.address == local)
        };
        let (route, family) =
            (route(), interfaces.iter().filter(|it| it.family() == Family::of(address)));
        let only = family.clone().next().filter(|_| family.clone().count() == 1);
        family.clone().find(|it| route.as_ref().is_some_and(|route| route.name == it.name)).or(only)
    }

    /// The interfaces, for a message.
    pub fn choices() -> String {
        let mut all = Self::select(None).unwrap_or_default();
        all.dedup_by_key(|it| it.name.clone());
        let choices: Vec<_> =
            all.iter().map(|it| format!("{} ({})", it.name, it.address)).collect();
        if choices.is_empty() { "(none is up)".into() } else { choices.join(", ") }
    }

    /// IPv4 or IPv6.
    pub fn family(&self) -> Family {
        Family::of(self.address)
    }

    /// A port of its address, to bind.
    pub fn socket_address(&self, port: u16) -> SocketAddr {
        self.scoped(SocketAddr::new(self.address, port))
    }

    /// An address on this interface's link, with the zone that a link-local IPv6 one needs (RFC 4007).
    pub fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, address.port(), 0, self.index).into()
            }
            _ => address,
        }
    }

    /// Whether it is up, and has a carrier.
    pub fn is_running(&self) -> bool {
        let all = if_addrs::get_if_addrs().unwrap_or_default();
        all.iter().any(|it| it.name == self.name && it.is_oper_up())
    }

    /// The largest IP packet that it sends whole, where the system says.
    pub fn mtu(&self) -> Option<u32> {
        sys::interface_mtu(&self.name)
    }

    /// The link's speed, where the system says.
    pub fn speed(&self) -> Option<BitRate> {
        sys::interface_speed(&self.name)
            .map(|megabits| BitRate::from_bps(f64::from(megabits) * 1e6))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_routable_and_lasting_address_is_chosen_in_any_order() {
        let plain = AddressState::default();
        let best_first = [
            vec![("10.0.0.1", plain), ("169.254.7.7", plain)],
            vec![
                ("fd00::1", plain),
                ("fd00::2", AddressState { tentative: true, ..plain }),
                ("fd00::3", AddressState { temporary: true, ..plain }),
                ("fd00::4", AddressState { deprecated: true, ..plain }),
                ("fe80::5", plain),
                ("fd00::6", AddressState { duplicate: true, ..plain }),
            ],
        ];
        let eth0 = |address: &str| Interface {
            name: "eth0".into(),
            address: address.parse().unwrap(),
            index: 2,
        };
        for pair in best_first.iter().flat_map(|addresses| addresses.windows(2)) {
            let (better, worse) = (eth0(pair[0].0), eth0(pair[1].0));
            let state = |it: &Interface| pair[usize::from(*it == worse)].1;
            for listed in [[&better, &worse], [&worse, &better]] {
                let chosen = Interface::best_addresses(listed.map(Clone::clone).into(), state);
                assert_eq!(chosen, std::slice::from_ref(&better));
            }
        }
    }
}
