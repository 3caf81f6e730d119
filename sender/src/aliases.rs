//! Names from earlier releases, so that programs written against those still compile.

#![allow(missing_docs, reason = "the items that they stand for are documented")]

pub use crate::library::StoryFile as Script;

pub(crate) mod smoothing {
    pub use crate::smoothing::PlayoutCurve as Playout;
}

pub(crate) mod scheme {
    use std::sync::Arc;
    use std::time::Duration;

    use clap::{ArgMatches, Command};
    use fuzzycast_common::catalogue::{Scheme, SchemeInfo};
    use fuzzycast_common::program::UsageError;
    use fuzzycast_common::story::{Snoop, Story};
    use fuzzycast_common::title::{PacketSize, Timeline};
    use fuzzycast_common::units::{BitRate, ByteSize, Share};

    use crate::scheme::{ClientRate, LayerGoal, PlanError, PlanOptions, TitlePlan};

    macro_rules! scheme_options {
        ($($field:ident: $type:ty),*) => {
            /// [`PlanOptions`] with the fields that were released. Programs list them all, so it can gain none.
            #[derive(Clone, Debug, PartialEq)]
            pub struct SchemeOptions {
                $(pub $field: $type),*
            }

            impl SchemeOptions {
                fn of(options: &PlanOptions) -> Self {
                    Self { $($field: options.$field),* }
                }

                fn current(&self) -> PlanOptions {
                    let mut options = PlanOptions::new(Scheme::Demand, self.wait);
                    $(options.$field = self.$field;)*
                    options
                }
            }
        };
    }

    scheme_options! {
        scheme: Option<Scheme>, wait: Duration, layers: u8, layer_goal: LayerGoal, loss: Option<Share>,
        client_rate: Option<ClientRate>, client_buffer: Option<ByteSize>, smooth_streams: bool,
        concurrency: Option<u8>, stop_idle: bool, snoop: Option<Snoop>, packet_size: PacketSize
    }

    impl SchemeOptions {
        pub fn new(scheme: Scheme, wait: Duration) -> Self {
            Self::of(&PlanOptions::new(scheme, wait))
        }

        pub fn scheme(&self) -> Scheme {
            self.current().scheme()
        }

        pub fn snoop(&self) -> Snoop {
            self.current().snoop()
        }

        pub fn needs_leases(&self) -> bool {
            self.current().needs_leases()
        }

        pub fn check(&self) -> Result<(), UsageError> {
            self.current().check()
        }

        pub fn client_rate(&self, timeline: &Timeline) -> BitRate {
            self.current().client_rate(timeline)
        }
    }

    impl clap::FromArgMatches for SchemeOptions {
        fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
            Ok(Self::of(&PlanOptions::from_arg_matches(matches)?))
        }

        fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
            let mut options = self.current();
            options.update_from_arg_matches(matches)?;
            *self = Self::of(&options);
            Ok(())
        }
    }

    impl clap::Args for SchemeOptions {
        fn group_id() -> Option<clap::Id> {
            PlanOptions::group_id()
        }

        fn augment_args(command: Command) -> Command {
            PlanOptions::augment_args(command)
        }

        fn augment_args_for_update(command: Command) -> Command {
            PlanOptions::augment_args_for_update(command)
        }
    }

    impl TitlePlan {
        pub fn new(timeline: Arc<Timeline>, options: &SchemeOptions) -> Result<Self, PlanError> {
            Self::for_title(timeline, &options.current())
        }

        pub fn for_story(
            story: &Story,
            timelines: &[Arc<Timeline>],
            options: &SchemeOptions,
        ) -> Result<Vec<Self>, PlanError> {
            Self::for_portions(story, timelines, &options.current())
        }

        pub fn options(&self) -> &SchemeOptions {
            self.released_options.get_or_init(|| Box::new(SchemeOptions::of(self.plan_options())))
        }

        pub fn pickup(&self) -> SchemeInfo {
            self.scheme_info()
        }
    }
}
