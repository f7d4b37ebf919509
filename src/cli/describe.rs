//! `freshet manual` and `freshet completions`. Both come from the definition of the commands, so
//! they cannot drift from it.

use std::io;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::args::Cli;
use super::error::CliError;
use super::output::say;

const CLOSING_SECTIONS: &str = "\
.SH SIGNALS
.TP
.B SIGHUP
Reload the config file.
.TP
.B SIGUSR1
Reopen the access log.
.TP
.B SIGUSR2
Hand the listeners to a new process, started from the binary that is now on disk.
.TP
.BR SIGTERM \", \" SIGINT \", \" SIGQUIT
Finish the requests in progress, and exit.
.SH FILES
.TP
.I /etc/freshet/freshet.yaml
The config file of the packaged service.
.TP
.I /usr/share/doc/freshet/
The manual; configuration.md lists every setting.";

pub fn completions(shell: Shell) -> Result<(), CliError> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "freshet", &mut script);
    say(String::from_utf8_lossy(&script).trim_end());
    Ok(())
}

pub fn manual() -> Result<(), CliError> {
    let page = page().map_err(CliError::Manual)?;
    say(format_args!("{page}{CLOSING_SECTIONS}"));
    Ok(())
}

/// One page for all of the commands, where `clap_mangen` alone would refer to a page for each.
fn page() -> io::Result<String> {
    let mut freshet = Cli::command().disable_help_subcommand(true);
    freshet.build();
    let (man, mut head) = (Man::new(freshet.clone()), Vec::new());
    man.render_title(&mut head)?;
    man.render_name_section(&mut head)?;
    man.render_synopsis_section(&mut head)?;
    man.render_options_section(&mut head)?;
    let commands = freshet.get_subcommands().map(subsection).collect::<io::Result<String>>()?;
    Ok(format!("{}.SH COMMANDS\n{commands}", String::from_utf8_lossy(&head)))
}

fn subsection(command: &Command) -> io::Result<String> {
    let (man, mut text) = (Man::new(command.clone()), Vec::new());
    man.render_synopsis_section(&mut text)?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    let text = String::from_utf8_lossy(&text);
    let body = text.replace(".SH SYNOPSIS\n", "").replace(".SH DESCRIPTION", ".PP");
    Ok(format!(".SS {}\n{}", command.get_name(), body.replace(".SH OPTIONS\n", "")))
}
