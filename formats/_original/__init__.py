"""Giving a pipeline its own file back.

A recording is taken apart into its samples and everything else. The rest travels as attachments:
the file's own bytes, which nothing here needs to understand. To restore the file, those bytes are
laid out again and the decoded samples are put where the old ones were.

`observation` names the attachments of one recording. `skeleton` cuts holes in files and fills them.
`take_apart` and `put_together` do so for a file of arrays, with one of the `keepers` for its format
and a `manifest` between them, and `g3` for frames.
`carry` and `restore` are the two ends.
"""
