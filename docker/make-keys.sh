#!/bin/sh
# Makes keys/ in the current folder: one folder for each machine, holding only its own secret.
set -eu
for name in pole ground daq analyst; do
    todpack keygen "keys/$name/$name"
done
mkdir keys/pole/producers keys/ground/uplinks keys/ground/subscribers
cp keys/daq/daq.key keys/pole/producers/
cp keys/pole/pole.key keys/ground/uplinks/
cp keys/analyst/analyst.key keys/ground/subscribers/
cp keys/pole/pole.key keys/daq/
cp keys/ground/ground.key keys/pole/
cp keys/ground/ground.key keys/analyst/
