//! `--generate`: a program's man page and shell completions, made from its command line.

use std::io;

use clap::{Arg, ArgMatches, Command};
use clap_complete::Shell;
use clap_mangen::Man;

const FLAG: &str = "generate";

pub(super) fn with_flag(command: Command) -> Command {
    let flag = Arg::new(FLAG)
        .long(FLAG)
        .value_name("WHAT")
        .value_parser(["man", "bash", "zsh", "fish", "powershell"])
        .exclusive(true)
        .help_heading(None)
        .help("Print the man page, or completions for a shell");
    command.arg(flag).subcommand_required(false)
}

/// The man page or completion script that `--generate` asks for; `None` without the flag.
pub(super) fn requested(mut command: Command, matches: &ArgMatches) -> io::Result<Option<String>> {
    let Some(what) = matches.get_one::<String>(FLAG) else { return Ok(None) };
    let mut out = Vec::new();
    let name = command.get_name().to_owned();
    match what.parse::<Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut command, name, &mut out),
        Err(_) => man_page(command, &mut out)?,
    }
    Ok(Some(String::from_utf8_lossy(&out).into_owned()))
}

/// Writes one man page, with a section for each subcommand.
fn man_page(command: Command, out: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let page = Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    for subcommand in command.get_subcommands() {
        let page = Man::new(subcommand.clone());
        let mut part = Vec::new();
        page.render_description_section(&mut part)?;
        page.render_synopsis_section(&mut part)?;
        page.render_options_section(&mut part)?;
        let part = String::from_utf8_lossy(&part).replace("\n.SH ", "\n.SS ");
        out.extend(format!(".SH {}\n{part}", subcommand.get_name().to_uppercase()).bytes());
    }
    out.extend(
        b".SH \"EXIT STATUS\"\n0 when done, 2 for wrong usage, and 1 otherwise.\n\
          .SH \"SEE ALSO\"\n\\fBfuzzycast\\fR(1), \\fBfuzzycast\\-sender\\fR(1), \
          \\fBfuzzycast\\-receiver\\fR(1), and the manual in /usr/share/doc.\n",
    );
    Ok(())
}
