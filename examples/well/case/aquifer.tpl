ptf ~
transmissivity ~ trans        ~
storativity    ~ stor         ~
rate           ~ rate         ~
