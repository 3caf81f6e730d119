//! The command-line options for unicast.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use fuzzycast_common::units::parse_duration;
use ipnet::IpNet;

use crate::smoothing::Algorithm;

/// How unicast is shared out. The sender and `simulate` take these.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Unicast")]
pub struct FlowOptions {
    /// How much more than it needs each viewer is guaranteed, which fills its buffer
    #[arg(long, value_name = "FRACTION", default_value_t = Self::default().beta, value_parser = parse_beta)]
    pub beta: f64,
    /// Another beta for a subnet, or a priority over others for what is spare; repeat it for more
    #[arg(long, value_name = "CIDR,beta=0.2,priority=1")]
    class: Vec<ServiceClass>,
    /// The plan from which a viewer's reserve rate comes
    #[arg(long, value_enum, value_name = "ALGORITHM", default_value_t)]
    pub smoothing: Algorithm,
    /// Under tcba and rtcba, the longest that a byte waits in a viewer's buffer
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_duration)]
    pub residency: Duration,
}

impl Default for FlowOptions {
    fn default() -> Self {
        let residency = Duration::from_secs(10);
        Self { beta: 0.125, class: Vec::new(), smoothing: Algorithm::default(), residency }
    }
}

impl FlowOptions {
    /// The values of the `--class` with the longest prefix that matches `address`. The defaults are `--beta` and 0.
    pub(super) fn beta_and_priority(&self, address: IpAddr) -> (f64, u8) {
        let classes = self.class.iter().filter(|it| it.subnet.contains(&address.to_canonical()));
        let class = classes.max_by_key(|class| class.subnet.prefix_len());
        (class.and_then(|it| it.beta).unwrap_or(self.beta), class.map_or(0, |it| it.priority))
    }
}

fn parse_beta(text: &str) -> Result<f64, String> {
    let beta = text.parse().ok().filter(|beta| (0.0..=4.0).contains(beta));
    beta.ok_or_else(|| "give a beta from 0 to 4, such as 0.125".into())
}

/// One `--class`: the quality of service for the viewers in a subnet (sections 2.5 and 3.3).
#[derive(Clone, Copy, Debug)]
struct ServiceClass {
    subnet: IpNet,
    beta: Option<f64>,
    priority: u8,
}

impl FromStr for ServiceClass {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let subnet = parts.next().and_then(|subnet| subnet.parse().ok());
        let subnet = subnet.ok_or("begin with a subnet, such as 10.1.0.0/16")?;
        let mut class = Self { subnet, beta: None, priority: 0 };
        for part in parts {
            match part.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                Some(("beta", beta)) => class.beta = Some(parse_beta(beta)?),
                Some(("priority", number)) => {
                    class.priority = number.parse().map_err(|_| "give a priority from 0 to 255")?
                }
                _ => return Err(format!("{part:?} is neither beta=FRACTION nor priority=NUMBER")),
            }
        }
        Ok(class)
    }
}
