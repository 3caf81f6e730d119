//! Lists the host's network interfaces, and chooses an address on each.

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
    /// The source address of packets that are sent through the interface.
    pub address: IpAddr,
    pub(super) index: u32,
}

/// Why no interface was chosen.
#[derive(Debug, thiserror::Error)]
pub enum InterfaceError {
    /// The operating system could not list the interfaces.
    #[error("cannot list the network interfaces")]
    List(#[from] io::Error),
    /// No interface has the given name or address.
    #[error("no interface {wanted:?} with an address here; give --interface one of: {choices}")]
    Unknown {
        /// What the user wrote.
        wanted: String,
        /// The interfaces that exist, from [`Interface::choices`].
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

    /// The interface whose name or address is `wanted`, or with `None` all of them. Each appears once for each family
    /// in which it has an address. Routable, long-lived addresses are preferred.
    pub fn select(wanted: Option<&str>) -> Result<Vec<Self>, InterfaceError> {
        let mut found = Self::addresses()?;
        if let Some(wanted) = wanted {
            found.retain(|it| it.name == wanted || wanted.parse() == Ok(it.address));
            if found.is_empty() {
                let choices = Self::choices();
                return Err(InterfaceError::Unknown { wanted: wanted.into(), choices });
            }
        }
        let states = sys::address_states();
        let state = |it: &Self| states.get(&(it.index, it.address)).copied().unwrap_or_default();
        Ok(Self::best_addresses(found, state))
    }

    /// Keeps the best address for each interface and family. Between equals, the first that the system lists wins.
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

    /// Whether the address is link-local, so that no router forwards it (RFC 3927; RFC 4291, 2.5.6).
    fn is_link_local(&self) -> bool {
        match self.address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        }
    }

    /// The one of `interfaces` through which to reach `address`: the only one of its family, or else the one that the
    /// routing table picks.
    pub fn towards(address: IpAddr, interfaces: &[Self]) -> Option<&Self> {
        let family = Family::of(address);
        let candidates: Vec<_> = interfaces.iter().filter(|it| it.family() == family).collect();
        if let [only] = candidates[..] {
            return Some(only);
        }
        // Connecting a UDP socket looks up the route, and sends nothing.
        let socket = socket2::Socket::new(family.domain(), socket2::Type::DGRAM, None).ok()?;
        socket.connect(&SocketAddr::new(address, 9).into()).ok()?;
        let local = socket.local_addr().ok()?.as_socket()?.ip();
        let routed = Self::addresses().ok()?.into_iter().find(|it| it.address == local)?;
        candidates.into_iter().find(|it| it.name == routed.name)
    }

    /// The names and addresses of all interfaces, as a list for an error message.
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

    /// The socket address at which to bind `port` on this interface.
    pub fn socket_address(&self, port: u16) -> SocketAddr {
        self.scoped(SocketAddr::new(self.address, port))
    }

    /// Adds this interface's zone to `address` if it is link-local IPv6, which needs one (RFC 4007).
    pub fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, address.port(), 0, self.index).into()
            }
            _ => address,
        }
    }

    /// Whether the interface is up, and has a carrier.
    pub fn is_running(&self) -> bool {
        let all = if_addrs::get_if_addrs().unwrap_or_default();
        all.iter().any(|it| it.name == self.name && it.is_oper_up())
    }

    /// The interface's MTU in bytes; `None` if the system does not report it.
    pub fn mtu(&self) -> Option<u32> {
        sys::interface_mtu(&self.name)
    }

    /// The link's speed; `None` if the system does not report it.
    pub fn speed(&self) -> Option<BitRate> {
        let megabits = sys::interface_speed(&self.name)?;
        Some(BitRate::from_bps(f64::from(megabits) * 1e6))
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
        let eth0 =
            |ip: &str| Interface { name: "eth0".into(), address: ip.parse().unwrap(), index: 2 };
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
